"""Right-hand sides that pass through a factorisation together."""

import numpy as np
import pytest

import ttgpu
from tests.oracles import error, least_squares, normal, random_terms
from ttgpu._inverses.inverse import Inverse

CASES = {  # the rows, the columns, the terms and the damping
    "dense LU": ((9, 8), (9, 8), 3, 0),
    "sparse LU": ((9, 8), (9, 8), 3, 0),
    "Schur": ((9, 8), (9, 8), 2, 0),
    "dense QR": ((9, 8), (7, 6), 3, 0),
    "damped": ((9, 8), (7, 8), 1, 0.5),
}


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("title", CASES)
def test_each_answer_is_its_own(only, backend, rng, title, kind):
    only(title)
    rows, columns, count, damp = CASES[title]
    terms = random_terms(rng, rows, columns, count, kind)
    Fs = [scale * normal(rng, rows, kind) for scale in (1, 1e-30, 0, 1e30)]
    results = ttgpu.solve_many(backend.terms(terms), map(backend.put, Fs), damp=damp)
    assert not backend.full(results.pop(2).x).any()
    for F, result in zip(Fs[:2] + Fs[3:], results, strict=True):
        assert error(backend.full(result.x), least_squares(terms, F, damp)) < 1e-10


def test_one_call_solves_them_all(only, rng, monkeypatch):
    only("dense LU")
    counts, solutions = [], Inverse.solutions
    monkeypatch.setattr(Inverse, "solutions", lambda s, e: counts.append(len(e)) or solutions(s, e))
    ttgpu.solve_many(random_terms(rng, (9, 8), (9, 8), 3), normal(rng, (5, 9, 8)))
    assert counts == [5]


@pytest.mark.parametrize("scales", [(1, 1e-9, 1e9), (1, 0, 1e300)])
def test_small_systems_agree_with_single_solves(rng, scales):
    terms = random_terms(rng, (6, 5), (6, 5), 3)
    Fs = [scale * normal(rng, (6, 5)) for scale in scales]
    for F, result in zip(Fs, ttgpu.solve_many(terms, Fs), strict=True):
        expected = least_squares(terms, F / (abs(F).max() or 1)) * abs(F).max()
        assert np.allclose(result.x.full(), expected, rtol=1e-9, atol=0)
        assert result.converged and result.relative_residual < 1e-13


def test_no_right_hand_side_gives_no_result():
    assert ttgpu.solve_many([[np.eye(2)]], []) == []
