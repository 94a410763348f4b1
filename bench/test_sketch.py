import numpy as np
import pytest
import scipy.fft

import ttgpu
from ttgpu._backend.place import HOST
from ttgpu._transforms.sketch import draw

from .problems import noisy_rank_one


def by_scipy(matrix, size, rng, length):
    signs = rng.choice([-1.0, 1.0], (len(matrix), 1))
    transformed = scipy.fft.dct(
        signs * matrix, n=length, axis=0, norm="ortho", workers=2, overwrite_x=True
    )
    return np.sqrt(length / size) * transformed[rng.choice(length, size, replace=False)]


SKETCHES = {
    "ttgpu": lambda a, size, rng: draw(len(a), size, rng, HOST) @ a,
    "SciPy dct": lambda a, size, rng: by_scipy(a, size, rng, len(a)),
    "SciPy dct, padded": lambda a, size, rng: by_scipy(
        a, size, rng, scipy.fft.next_fast_len(len(a), real=True)
    ),
}


@pytest.mark.parametrize("contender", SKETCHES)
@pytest.mark.parametrize(("rows", "columns"), [(200_000, 256), (18_933, 60)])
def test_the_transform(timed, contender, rows, columns):
    rng = np.random.default_rng(0)
    matrix, rounds = rng.standard_normal((rows, columns)), 5 if rows > 10**5 else 60
    sketch = timed(
        f"SRHT {rows} x {columns}",
        contender,
        lambda: SKETCHES[contender](matrix, 6 * columns, rng),
        rounds,
    )
    assert np.linalg.norm(sketch) == pytest.approx(np.linalg.norm(matrix), rel=0.05)


CALLS = {"exact": None, "sketch": "srht", "refined twice": ttgpu.SRHT(refine=2)}


@pytest.mark.parametrize("contender", CALLS)
@pytest.mark.parametrize(
    ("d", "terms", "n", "m"),
    [
        (3, 6, 100_000, 10),
        (2, 4, 50_000, 100),
        (2, 4, 50_000, 200),
        (2, 4, 50_000, 500),
        (1, 1, 100_000, 1000),
    ],
)
def test_the_sketch_beside_the_exact_reduction(timed, note, contender, d, terms, n, m):
    factors, F, x = noisy_rank_one(d, terms, n, m)
    result = timed(
        f"Sketch, d={d} ℓ={terms} n={n} m={m}",
        contender,
        lambda: ttgpu.solve(factors, F, sketch=CALLS[contender], rtol=1e-3, max_rank=4, seed=0),
        1,
    )
    least = (F - ttgpu.KroneckerSum(factors, copy=False) @ x).norm()
    note(residual=result.residual_norm / least, error=(result.x - x).norm() / x.norm())
    # A sketch to 2dℓm rows leaves a residual that is √(1 + 1 / (2dℓ - 1)) times the least.
    assert result.residual_norm < (1.5 if d == 1 else 1.05) * least
