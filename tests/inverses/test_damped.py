"""Decompositions of L that serve every damping."""

import numpy as np
import pytest

import ttgpu
from tests.oracles import eps, error, least_squares, normal, random_terms
from ttgpu._inverses import damped


def sharing(rng, rows, columns, dtype):
    """Three terms with the same singular vectors, and values of any sign or phase."""

    def factors(n, m):
        U, V = (np.linalg.qr(normal(rng, (size, min(n, m)), dtype))[0] for size in (n, m))
        return [U * normal(rng, min(n, m), dtype) @ V.conj().T for _ in range(3)]

    return list(zip(*map(factors, rows, columns)))


def counted(monkeypatch, name):
    shapes, decompose = [], getattr(damped, name)
    monkeypatch.setattr(damped, name, lambda a: shapes.append(tuple(a.shape)) or decompose(a))
    return shapes


@pytest.mark.parametrize("rows", [(6, 5), (30, 7), (4, 8)])
@pytest.mark.parametrize("title", ["SVD of each mode", "eigenvectors of L^H L"])
def test_it_gives_the_damped_minimiser(only, backend, dtype, rng, title, rows):
    only(title)
    terms, F = sharing(rng, rows, (6, 5), dtype), normal(rng, rows, dtype)
    operator = ttgpu.KroneckerSum(backend.terms(terms))
    for damp in (0.5, 3, 30):
        result = ttgpu.solve(operator, backend.put(F), damp=damp)
        assert result.converged and backend.full(result.x).dtype == dtype
        assert error(backend.full(result.x), least_squares(terms, F, damp)) < 3000 * eps(dtype)


@pytest.mark.parametrize("kind", ["one term", "Kronecker sum"])
def test_a_path_decomposes_equal_modes_once(rng, monkeypatch, kind):
    A, F, shapes = normal(rng, (40, 40)), normal(rng, (40, 40)), counted(monkeypatch, "svd")
    A, eye = A + A.T, np.eye(40)
    terms = [[A, A]] if kind == "one term" else [[A, eye], [eye, A]]
    operator = ttgpu.KroneckerSum(terms)

    def apply(X):
        return sum(a @ X @ b for a, b in terms)

    for damp in (0.1, 3, 100):
        X = ttgpu.solve(operator, F, damp=damp).x.full()
        assert error(apply(F - apply(X)), damp**2 * X) < 1e-7
    assert len(shapes) == 1


def test_a_path_decomposes_general_terms_once_that_has_paid(rng, monkeypatch):
    terms, F = [list(pair) for pair in normal(rng, (3, 2, 20, 20))], normal(rng, (20, 20))
    operator, shapes, counts = ttgpu.KroneckerSum(terms), counted(monkeypatch, "eigh"), []
    for damp in np.geomspace(1e-2, 1, 15):
        X = ttgpu.solve(operator, F, damp=damp).x.full()
        counts.append(len(shapes))
    assert counts[0] == 0 and counts[10:] == [1] * 5
    assert error(X, least_squares(terms, F, 1)) < 1e-10


@pytest.mark.parametrize("apart", [1e-13, 1e-10, 1e-6, 1])
def test_terms_that_nearly_share_their_vectors_are_solved_as_they_are(rng, apart):
    terms = sharing(rng, (30, 25), (30, 25), float)
    terms = [[a + apart * normal(rng, a.shape) for a in term] for term in terms]
    F = normal(rng, (30, 25))
    result = ttgpu.solve(terms, F, damp=1e-2, rtol=1e-12)
    assert error(result.x.full(), least_squares(terms, F, 1e-2)) < 1e-10


def test_real_circulants_have_no_real_vectors_in_common(rng):
    shift, F = np.roll(np.eye(24), 1, axis=0), normal(rng, (24, 24))
    terms = [[shift, np.eye(24)], [np.eye(24), shift], [shift @ shift, shift.T]]
    assert error(ttgpu.solve(terms, F, damp=0.1).x.full(), least_squares(terms, F, 0.1)) < 1e-7


def test_a_tiny_damping_of_a_regular_operator_needs_no_other_method(only, rng):
    only("SVD of each mode")
    terms, F = random_terms(rng, (6, 5), (6, 5), 1), normal(rng, (6, 5))
    assert error(ttgpu.solve(terms, F, damp=1e-200).x.full(), least_squares(terms, F)) < 1e-12
