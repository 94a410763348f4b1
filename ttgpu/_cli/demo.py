"""ttgpu demo"""

import time
from argparse import Namespace

import numpy as np
from scipy.interpolate import BSpline
from sklearn.datasets import load_digits

from .._backend.arrays import to_host
from .._classifier.estimator import TensorLSClassifier
from .._driver.result import Result
from .._driver.solve import solve
from .._fitting.evaluation import evaluate
from .._fitting.samples import Samples
from .._statistics.tuning import tune
from .arguments import NOT_CONVERGED

_SHADES = np.array(list(".:-=+*#%@"))
_ROWS, _COLUMNS = 12, 30  # of a picture


def run(arguments: Namespace) -> int:
    results = [_many_variables(arguments.device), _smoothing_with_gaps(arguments.device)]
    _classifier(arguments.device)
    return 0 if all(result.converged for result in results) else NOT_CONVERGED


def _many_variables(device: str) -> Result:
    print(
        "1. A function of 20 variables from 3000 noisy values, among 4^20 products of polynomials"
    )
    rng, start = np.random.default_rng(0), time.perf_counter()
    points = rng.uniform(-1, 1, (3000, 20))
    noisy = Samples(_function(points) + 0.1 * rng.standard_normal(3000))
    fit = tune(_polynomials(points), noisy, max_rank=8, device=device, seed=0)
    plane = np.zeros((_ROWS * _COLUMNS, 20))
    plane[:, :2] = np.mgrid[-1 : 1 : _ROWS * 1j, -1 : 1 : _COLUMNS * 1j].reshape(2, -1).T
    found = evaluate(_polynomials(plane), fit.result.x.to("cpu"))
    errors = to_host(fit.std(_polynomials(plane), scattered=True))
    print(f"  ranks            {fit.result.x.ranks}, chosen from the data")
    print(f"  noise            {fit.noise_variance**0.5:.3f}, where the truth is 0.1")
    print(f"  standard error   {errors.mean():.3f} in the plane below")
    print(f"  true error       {np.mean((found - _function(plane)) ** 2) ** 0.5:.3f} there")
    print(f"  time             {time.perf_counter() - start:.2f} s\n")
    fields = {"truth, in two of the variables": _function(plane), "fit": found}
    _show({title: field.reshape(_ROWS, _COLUMNS) for title, field in fields.items()})
    return fit.result


def _function(points: np.ndarray) -> np.ndarray:
    return np.sin(2 * points[:, 0]) * points[:, 1] + points.sum(axis=1) / 4


def _polynomials(points: np.ndarray) -> list[list[np.ndarray]]:
    return [[np.polynomial.legendre.legvander(column, 3) for column in points.T]]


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
    start = time.perf_counter()
    result = solve([[B, B]], data, penalties=[[[D, None]], [[None, D]]], device=device, seed=0)
    print(f"{result}\n  time             {time.perf_counter() - start:.2f} s\n")
    _show({"data": data, "fit": B @ np.asarray(result.x) @ B.T})
    return result


def _classifier(device: str) -> None:
    print("3. The paper's classifier on handwritten digits, learning from every other image")
    (images, digits), start = load_digits(return_X_y=True), time.perf_counter()
    model = TensorLSClassifier(feature_map="none", device=device).fit(images[::2], digits[::2])
    print(f"  accuracy         {model.score(images[1::2], digits[1::2]):.1%}")
    print(f"  time             {time.perf_counter() - start:.2f} s")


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
