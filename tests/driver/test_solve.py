import warnings

import numpy as np
import pytest

import ttgpu
from bench.problems import planted
from tests.oracles import (
    dense,
    eps,
    error,
    least_squares,
    matrix,
    normal,
    random_cores,
    random_terms,
    residual_norms,
)
from ttgpu import LSQR, KroneckerSum, Status, TensorTrain, Tucker

METHODS = {
    "auto": "auto",
    "amen": "amen",
    "dense": LSQR("dense"),
    "tt-qr": LSQR("tt", rounding="qr", preconditioner="qr"),
    "tt-randomized": LSQR("tt", rounding="randomized", preconditioner="auto"),
    "tucker": LSQR("tucker", preconditioner="auto"),
    "matrix": LSQR("matrix", preconditioner="auto"),
}
methods = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
ROWS, COLUMNS = (9, 4, 8), (3, 3, 2)


@pytest.fixture
def problem(rng):
    return random_terms(rng, ROWS, COLUMNS), normal(rng, ROWS)


@methods
def test_the_solution_is_that_of_lstsq_on_the_kronecker_matrix(backend, dtype, rng, method):
    terms, cores = random_terms(rng, ROWS, COLUMNS, 2, dtype), random_cores(rng, ROWS, 2, dtype)
    result = ttgpu.solve(backend.terms(terms), backend.train(cores), method=method, seed=0)
    x = backend.full(result.x)
    assert result.converged
    assert x.dtype == dtype
    assert isinstance(result.x, Tucker if method is METHODS["tucker"] else TensorTrain)
    assert error(x, least_squares(terms, dense(cores))) < 10 * eps(dtype) ** 0.5


@methods
def test_damping_is_on_x_itself_whatever_the_start_and_the_preconditioner(problem, rng, method):
    terms, F = problem
    result = ttgpu.solve(terms, F, method=method, damp=150, x0=normal(rng, COLUMNS) / 100, seed=0)
    assert error(result.x.full(), least_squares(terms, F, 150)) < 1e-7


@methods
@pytest.mark.parametrize("damp", [0, 40])
def test_the_reported_norms_are_true_under_heavy_truncation(problem, method, damp):
    terms, F = problem
    result = ttgpu.solve(terms, F, method=method, damp=damp, max_rank=1, rtol=0, maxiter=3, seed=0)
    truth = residual_norms(terms, F, result.x.full(), damp)
    assert (result.residual_norm, result.normal_residual_norm) == pytest.approx(truth, rel=1e-10)
    assert result.relative_residual == pytest.approx(truth[0] / np.linalg.norm(F))
    assert result.relative_normal_residual == pytest.approx(
        truth[1] / np.linalg.norm(F.ravel() @ matrix(terms))
    )
    assert not result.converged


@pytest.mark.parametrize("sweeps", [1, 2, 6])
@pytest.mark.parametrize("noise", [0, 1])
def test_the_reported_norms_are_true_where_no_dense_tensor_fits(rng, sweeps, noise):
    terms, F, _ = planted(12, 4, 9, 4, 4)
    F = F + noise * TensorTrain(random_cores(rng, F.shape, 1)) / 3**12
    result = ttgpu.solve(terms, F, rtol=0, maxiter=sweeps, max_rank=6, seed=0)
    op = KroneckerSum(terms)
    r = F - op @ result.x
    floor = 1e-14 * (op.H @ F).norm()
    assert result.residual_norm == pytest.approx(r.norm(), rel=1e-7, abs=floor)
    assert result.normal_residual_norm == pytest.approx((op.H @ r).norm(), rel=1e-7, abs=floor)


def test_f_may_be_a_train_a_tucker_tensor_or_an_array(backend, problem, rng):
    terms, core, factors = (
        problem[0],
        normal(rng, (2, 3, 2)),
        [normal(rng, s) for s in zip(ROWS, (2, 3, 2))],
    )
    F = np.einsum("abc,ia,jb,kc", core, *factors)
    forms = [
        Tucker(backend.put(core), factors),
        TensorTrain.from_dense(backend.put(F)),
        backend.put(F),
    ]
    for form in forms:
        assert error(backend.full(ttgpu.solve(terms, form).x), least_squares(terms, F)) < 1e-7


@methods
def test_a_callback_can_stop_the_solve(method):
    terms, F, _ = planted(3, 3, 16, 12, 6)
    seen = []
    result = ttgpu.solve(
        terms, F, method=method, seed=0, callback=lambda p: seen.append(p.x) or p.iteration == 2
    )
    assert (result.status, result.iterations) == (Status.STOPPED, 2)
    assert error(result.x.full(), seen[-1].full()) < 1e-14


@pytest.mark.parametrize("sketch", [None, ttgpu.SRHT(6)])
def test_ctrl_c_keeps_the_work_done(problem, sketch):
    def interrupt(progress):
        if progress.iteration == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        ttgpu.solve(*problem, method="lsqr", callback=interrupt, sketch=sketch, seed=0)
    result = caught.value.result
    assert result.status is Status.INTERRUPTED
    assert np.array_equal(
        result.x.full(),
        ttgpu.solve(*problem, method="lsqr", rtol=0, maxiter=3, sketch=sketch, seed=0).x.full(),
    )


def test_running_out_of_iterations_warns_at_the_callers_line(problem):
    with pytest.warns(ttgpu.ConvergenceWarning, match="Raise maxiter") as caught:
        result = ttgpu.solve(*problem, method="lsqr", maxiter=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.status, result.iterations) == (Status.MAXITER, 2)


def test_the_papers_ten_steps_warn_of_nothing(problem):
    with warnings.catch_warnings(action="error"):
        assert (
            ttgpu.solve(*problem, method=LSQR(preconditioner=None), rtol=0, maxiter=10).iterations
            == 10
        )


def test_a_tolerance_below_roundoff_stalls(problem):
    with pytest.warns(ttgpu.ConvergenceWarning, match="Raise rtol"):
        result = ttgpu.solve(*problem, rtol=1e-19, seed=0)
    assert (result.status, result.method) == (Status.STALLED, "direct")
    assert error(result.x.full(), least_squares(*problem)) < 1e-13


def test_the_progress_bar_the_repr_and_the_plot(problem, capsys):
    ttgpu.solve(*problem)
    assert capsys.readouterr() == ("", "")
    for method in ("lsqr", "amen"):
        result = ttgpu.solve(*problem, method=method, progress=True)
        assert "ttgpu" in capsys.readouterr().err
        assert f"{result.iterations} iterations on cpu" in repr(result)
        estimated, true = result.plot().axes[0].lines[:2]
        assert len(estimated.get_xdata()) == result.iterations
        assert list(true.get_ydata()) == [result.relative_residual]


@pytest.mark.parametrize("method", ["auto", "lsqr", "amen"])
def test_many_right_hand_sides_each_get_their_own_answer(backend, problem, rng, method):
    terms = problem[0]
    Fs = [
        np.zeros(ROWS),
        *(normal(rng, ROWS) * 10.0**k for k in range(4 if method == "amen" else 33)),
    ]
    results = ttgpu.solve_many(backend.terms(terms), Fs, method=method, damp=1, seed=0)
    assert results[0].x.norm() == results[0].iterations == 0
    for F, result in zip(Fs[1:], results[1:], strict=True):
        assert result.converged
        assert error(backend.full(result.x), least_squares(terms, F, 1)) < 1e-7


def test_a_batch_takes_the_same_steps_as_single_solves(problem, rng):
    op, Fs = KroneckerSum(problem[0]), normal(rng, (40, *ROWS))
    for F, result in zip(Fs, ttgpu.solve_many(op, Fs, method="lsqr", rtol=0, maxiter=5)):
        single = ttgpu.solve(op, F, method="lsqr", rtol=0, maxiter=5)
        assert result.iterations == 5
        assert error(result.x.full(), single.x.full()) < 1e-12


def test_a_prepared_operator_follows_changes_of_damping_and_type(problem):
    terms, F = problem
    op = KroneckerSum(terms)
    for damp, rhs in [(0, F), (100, F), (100, 1j * F), (0, F)]:
        assert (
            error(ttgpu.solve(op, rhs, damp=damp).x.full(), least_squares(terms, rhs, damp)) < 1e-7
        )
