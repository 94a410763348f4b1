"""The QR decomposition and the triangular inverse that a GPU gets."""

import numpy as np
import pytest
import scipy.linalg

from tests.backends import BACKENDS
from tests.oracles import eps, error, normal, wide
from ttgpu._backend.dense import linalg
from ttgpu._backend.place import Place


def conditioned(rng, rows, columns, condition, dtype):
    U, V = (np.linalg.qr(normal(rng, (n, columns), dtype))[0] for n in (rows, columns))
    return (U * np.geomspace(1, 1 / condition, columns) @ V).astype(dtype)


@pytest.mark.parametrize("exponent", [0, 0.2, 0.4, 0.47, 0.5, 0.55, 1, 2])
@pytest.mark.parametrize("spread", [1, 1e6, 1e25])
def test_it_is_as_accurate_as_householder(backend, dtype, rng, monkeypatch, exponent, spread):
    monkeypatch.setattr(linalg, "suits_cholesky_qr", lambda *_: True)
    units = np.geomspace(1 / spread, spread, 20)
    A = (conditioned(rng, 300, 20, eps(dtype) ** -exponent, dtype) * units).astype(dtype)
    with np.errstate(all="ignore"), Place.of(given := backend.put(A)).scope():
        Q, R, alone = (wide(backend.get(a)) for a in (*linalg.qr(given), linalg.triangle(given)))
    assert error(Q.conj().T @ Q, np.eye(20)) < 10 * eps(dtype)
    assert error(Q @ R / units, wide(A) / units) < 10 * eps(dtype)
    assert np.array_equal(alone, R) and not np.tril(R, -1).any()


@pytest.mark.parametrize("size", [1, 97, 300])
def test_a_triangle_is_inverted_by_halves(backend, dtype, rng, size):
    lower = np.linalg.qr(conditioned(rng, size, size, 100, dtype))[1].T
    with Place.of(given := backend.put(lower)).scope():
        inverse = backend.get(linalg.inverse_or_none(given, is_lower=True))
    expected = scipy.linalg.solve_triangular(wide(lower), np.eye(size), lower=True)
    assert error(inverse, expected) < 100 * eps(dtype)


@pytest.mark.gpu
@pytest.mark.parametrize(
    ("rows", "condition", "kinds"),
    [(9000, 1e5, {"Cholesky"}), (9000, 1e12, {"Cholesky", "QR"}), (200, 1, {"QR"})],
)
def test_a_device_takes_householder_only_where_it_must(rng, rows, condition, kinds):
    matrix = BACKENDS["cuda"]().put(conditioned(rng, rows, 60, condition, float))
    hostcuda = pytest.importorskip("hostcuda", reason="only the emulated device counts")
    with hostcuda.counting() as counts:
        linalg.qr(matrix)
    assert {kind for kind, *_ in counts.multiplications} - {"product", "LU"} == kinds
