"""Multiterm tensor least squares with tensor trains, on NumPy and CuPy."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from ._renamed import answer_for_old_modules

if TYPE_CHECKING:
    from . import gallery as gallery
    from ._backend.low_rank import LowRankUpdate as LowRankUpdate
    from ._backend.place import DeviceFallbackWarning as DeviceFallbackWarning
    from ._classifier.estimator import TensorLSClassifier as TensorLSClassifier
    from ._driver.explain import explain as explain
    from ._driver.penalties import Penalty as Penalty
    from ._driver.result import ConvergenceWarning as ConvergenceWarning
    from ._driver.result import Interrupted as Interrupted
    from ._driver.result import Progress as Progress
    from ._driver.result import Result as Result
    from ._driver.solve import solve as solve
    from ._driver.solve import solve_many as solve_many
    from ._files.archive import load as load
    from ._files.archive import save as save
    from ._fitting.evaluation import evaluate as evaluate
    from ._fitting.samples import Samples as Samples
    from ._methods.amen.options import AMEn as AMEn
    from ._methods.lsqr.options import LSQR as LSQR
    from ._methods.protocol import Status as Status
    from ._operators.kronecker import KroneckerSum as KroneckerSum
    from ._operators.train_matrix import TensorTrainMatrix as TensorTrainMatrix
    from ._statistics.factorization import factorize as factorize
    from ._statistics.tuning import Tuning as Tuning
    from ._statistics.tuning import tune as tune
    from ._tensors.train import TensorTrain as TensorTrain
    from ._tensors.train import round_sum as round_sum
    from ._tensors.tucker import Tucker as Tucker
    from ._transforms.sketch import SRHT as SRHT

__version__ = "0.4.0"

# Names load at first use, so `ttgpu --help` needs no NumPy and a solve needs no scikit-learn.
_HOMES = {
    "AMEn": "_methods.amen.options",
    "ConvergenceWarning": "_driver.result",
    "DeviceFallbackWarning": "_backend.place",
    "Interrupted": "_driver.result",
    "KroneckerSum": "_operators.kronecker",
    "LSQR": "_methods.lsqr.options",
    "LowRankUpdate": "_backend.low_rank",
    "Penalty": "_driver.penalties",
    "Progress": "_driver.result",
    "Result": "_driver.result",
    "SRHT": "_transforms.sketch",
    "Samples": "_fitting.samples",
    "Status": "_methods.protocol",
    "TensorLSClassifier": "_classifier.estimator",
    "TensorTrain": "_tensors.train",
    "TensorTrainMatrix": "_operators.train_matrix",
    "Tucker": "_tensors.tucker",
    "Tuning": "_statistics.tuning",
    "evaluate": "_fitting.evaluation",
    "explain": "_driver.explain",
    "factorize": "_statistics.factorization",
    "gallery": "gallery",
    "load": "_files.archive",
    "round_sum": "_tensors.train",
    "save": "_files.archive",
    "solve": "_driver.solve",
    "solve_many": "_driver.solve",
    "tune": "_statistics.tuning",
}
__all__ = list(_HOMES)
answer_for_old_modules(sys.modules[__name__])


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ttgpu' has no attribute {name!r}")
    module = importlib.import_module(f".{_HOMES[name]}", __name__)
    globals()[name] = module if name == _HOMES[name] else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
