"""One query of the paper's largest setting, set-up included, and a thousand of them."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import ttgpu
from ttgpu import LSQR, TensorTrain

from . import peers
from .corpora import categories, corpus, paper_queries, paper_terms
from .gauntlet.race import apart

STEPS, ROUND_TOL = 10, 1e-4
kinds = pytest.mark.parametrize("kind", ["sparse", "dense"])


def query(kind):
    terms = paper_terms("Medline", 60)
    if kind == "dense":
        terms = [[factor.toarray() for factor in term] for term in terms]
    return terms, paper_queries("Medline", 60, 0)[0]


def error_of(x, terms, f):
    return apart(x.full(), peers.numpy_normal_cg(terms, f, STEPS))


@kinds
@pytest.mark.parametrize(("contender", "format"), [("ttgpu", "auto"), ("ttgpu tt", "tt")])
def test_ours(timed, note, kind, contender, format):
    terms, f = query(kind)

    def solve():
        F, method = TensorTrain.rank_one([f] * 3), LSQR(format, ROUND_TOL)
        return ttgpu.solve(terms, F, method=method, rtol=0, maxiter=STEPS, seed=0).x

    error = error_of(
        timed(f"Medline query, {kind}", contender, solve, 40 if format == "auto" else 8), terms, f
    )
    tracemalloc.start()
    solve()
    note(error=error, MB=tracemalloc.get_traced_memory()[1] / 1e6)
    tracemalloc.stop()
    assert error < 1e-3


@kinds
def test_numpy_by_hand(timed, check, kind):
    terms, f = query(kind)
    X = timed(
        f"Medline query, {kind}",
        "NumPy by hand",
        lambda: peers.numpy_normal_cg(terms, f, STEPS),
        40,
    )
    ours = ttgpu.solve(terms, TensorTrain.rank_one([f] * 3), method="lsqr", rtol=0, maxiter=STEPS)
    check(1e-6, error=apart(X, ours.x.full()))


def test_algorithm_1_on_torchtt(timed, check, slow):
    slow()
    terms, f = query("dense")
    cores = TensorTrain.rank_one([f] * 3).cores
    x = timed(
        "Medline query, dense",
        "torchTT",
        lambda: peers.torchtt_lsqr(terms, cores, STEPS, ROUND_TOL),
        1,
    )
    check(1e-3, error=error_of(TensorTrain(x), terms, f))


@pytest.mark.parametrize("method", ["auto", "lsqr", "amen", LSQR(preconditioner="auto")], ids=str)
def test_solving_to_the_default_tolerance(timed, method):
    terms, f = query("sparse")
    name = {"auto": "auto", "lsqr": "method=lsqr", "amen": "method=amen"}.get(
        method, "method=lsqr, preconditioned"
    )
    F = TensorTrain.rank_one([f] * 3)
    assert timed(
        "Medline to 1e-8", name, lambda: ttgpu.solve(terms, F, method=method, seed=0)
    ).converged


def test_a_thousand_queries(timed):
    samples = scipy.sparse.vstack([group[:60] for group in categories("Medline")])
    model = ttgpu.TensorLSClassifier(summary="first", damp=0).fit(samples, np.repeat([1, 2, 3], 60))
    queries = corpus("Medline")[0][:1000]
    labels = timed("Medline, 1000 queries", "ttgpu", lambda: model.predict(queries), 8)
    assert [model.predict(queries[[k]])[0] for k in range(0, 1000, 50)] == list(labels[::50])


def test_ten_matrix_products(timed):
    a, b = np.random.default_rng(0).standard_normal((2, 1000, 1000))
    total = timed(
        "Medline, 1000 queries",
        "ten matrix products",
        lambda: sum((a @ b)[0, 0] for _ in range(10)),
        8,
    )
    assert total == pytest.approx(10 * a[0] @ b[:, 0])
