"""ttgpu demo"""

import time
from argparse import Namespace
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from sklearn.datasets import load_digits

from .._classifier.estimator import TensorLSClassifier
from .._driver.result import Result
from .._driver.solve import solve
from ..gallery import parametric_diffusion
from .arguments import NOT_CONVERGED

_SHADES = np.array(list(".:-=+*#%@"))
_ROWS, _COLUMNS = 12, 30  # of a picture


def run(arguments: Namespace) -> int:
    results = [_parametric_pde(arguments.device), _smoothing_with_gaps(arguments.device)]
    _classifier(arguments.device)
    return 0 if all(result.converged for result in results) else NOT_CONVERGED


def _parametric_pde(device: str) -> Result:
    print("1. Heat in a plate of four strips, for all 10,000 choices of their conductivities")
    result = _solved(*parametric_diffusion(n=30, parameters=4, values=10), device, rtol=1e-5)
    fields = {"a = 1, 10, 1, 10": result.x[:, 0, -1, 0, -1], "the mean": result.x.sum((1, 2, 3, 4))}
    _show({title: np.asarray(field).reshape(30, 30).T for title, field in fields.items()})
    return result


def _smoothing_with_gaps(device: str) -> Result:
    print("2. A smooth surface through noisy data with gaps")
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 100)
    x, y = np.meshgrid(grid, grid)
    noisy = np.sin(7 * x + 3 * y**2) * np.cos(5 * y) + 0.3 * rng.standard_normal(x.shape)
    data = np.ma.array(
        noisy, mask=(rng.random(x.shape) < 0.3) | (np.hypot(x - 0.6, y - 0.4) < 0.15)
    )
    B = BSpline.design_matrix(17 * grid, np.arange(-3.0, 21), 3)
    D = 0.5 * np.diff(np.eye(20), 2, axis=0)
    result = _solved([[B, B]], data, device, penalties=[[[D, None]], [[None, D]]])
    _show({"data": data, "fit": B @ np.asarray(result.x) @ B.T})
    return result


def _classifier(device: str) -> None:
    print("3. The paper's classifier on handwritten digits, learning from every other image")
    (images, digits), start = load_digits(return_X_y=True), time.perf_counter()
    model = TensorLSClassifier(feature_map="none", device=device).fit(images[::2], digits[::2])
    print(f"  accuracy         {model.score(images[1::2], digits[1::2]):.1%}")
    print(f"  time             {time.perf_counter() - start:.2f} s")


def _solved(terms: Any, F: Any, device: str, **options: Any) -> Any:
    start = time.perf_counter()
    result = solve(terms, F, device=device, seed=0, **options)
    print(f"{result}\n  time             {time.perf_counter() - start:.2f} s\n")
    return result


def _show(fields: dict[str, np.ndarray]) -> None:
    pictures = [[title.ljust(_COLUMNS), *_shaded(field)] for title, field in fields.items()]
    print(*(f"  {'    '.join(parts)}" for parts in zip(*pictures)), "", sep="\n")


def _shaded(field: np.ndarray) -> list[str]:
    """Masked entries are blank."""
    rows, columns = (
        np.arange(count) * n // count for count, n in zip((_ROWS, _COLUMNS), field.shape)
    )
    sample = np.ma.array(field)[np.ix_(rows, columns)]
    levels = ((sample - sample.min()) / np.ma.ptp(sample) * (len(_SHADES) - 1)).filled(0).round()
    return list(
        map("".join, np.where(np.ma.getmaskarray(sample), " ", _SHADES[levels.astype(int)]))
    )
