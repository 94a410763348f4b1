import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse

import ttgpu
from tests.matlab import cell, save_v73
from tests.oracles import dense, error, least_squares, normal, random_cores, random_terms

ROWS = (9, 4, 1)


def save_npz(path, terms, rhs):
    factors = {f"terms_{i}_{j}": a for i, term in enumerate(terms) for j, a in enumerate(term)}
    np.savez(path, **factors, **{f"rhs_{j}": part for j, part in enumerate(rhs)})


@pytest.fixture
def problem(rng, cli):
    terms, cores = random_terms(rng, ROWS, (3, 2, 1)), random_cores(rng, ROWS, 2)
    save_npz("p.npz", terms, cores)
    return terms, cores


def test_the_plan_is_printed_and_nothing_is_written(cli, problem):
    run = cli("solve", "p.npz", "--explain", "-o", "x.npz", "--damp", 2)
    assert (run.code, Path("x.npz").exists()) == (0, False)
    assert "Least squares in 3 x 2 x 1 unknowns" in run.out
    assert [" direct " in line for line in run.out.splitlines() if line.startswith("->")] == [True]
    as_json = cli("solve", "p.npz", "--explain", "--damp", 2, "--json")
    assert json.loads(as_json.out)["plan"] == run.out.splitlines()


def test_the_direct_method(cli, problem):
    assert cli("solve", "p.npz", "--method", "direct", "-o", "x.npz").code == 0
    result, (terms, cores) = ttgpu.load("x.npz"), problem
    assert result.method == "direct"
    assert error(result.x.full(), least_squares(terms, dense(cores))) < 1e-12
    assert (
        "not --method direct" in cli("solve", "p.npz", "--method", "direct", "--format", "tt").err
    )


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
@pytest.mark.parametrize("form", ["vectors", "cores", "dense"])
def test_matlab_problems(cli, problem, rng, save, form):
    terms, cores = problem
    if form == "vectors":
        cores = random_cores(rng, ROWS, 1)
    # MATLAB drops trailing axes of length one.
    rhs = {
        "vectors": cell([core[0] for core in cores]),
        "cores": cell([*cores[:2], cores[2][..., 0]]),
        "dense": dense(cores)[..., 0],
    }
    save("P.MAT", {"A": cell([cell(term) for term in terms]), "b": rhs[form]})
    assert "--terms" in cli("solve", "P.MAT").err
    assert cli("solve", "P.MAT", "--terms", "A", "--rhs", "b", "-o", "x.mat").code == 0
    written = scipy.io.loadmat("x.mat")
    assert error(dense(written["cores"].ravel()), least_squares(terms, dense(cores))) < 1e-7
    assert written["converged"].item() == 1


@pytest.mark.parametrize(
    ("output", "options"), [("x.npz", []), ("x.mat", []), ("x.mat", ["--format", "tucker"])]
)
def test_json_plot_and_resuming_from_the_output(cli, problem, output, options):
    first = cli("solve", "p.npz", "-o", output, "--json", "--plot", "plot.png", *options)
    assert (first.code, first.err) == (0, "")
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    again = json.loads(cli("solve", "p.npz", "--x0", output, "--json").out)
    assert (again["converged"], again["iterations"]) == (True, 0)
    assert again["residual_norm"] == pytest.approx(json.loads(first.out)["residual_norm"])


def test_not_converged_exits_with_1_and_still_writes(cli, problem):
    run = cli("solve", "p.npz", "--maxiter", 1, "--method", "lsqr", "-o", "x.npz")
    assert run.code == 1
    assert run.err.startswith("ttgpu: warning: Ran out of iterations")
    assert ttgpu.load("x.npz").iterations == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.mat"], "missing.mat: No such file"),
        (["p.npz", "-o", "p.npz"], "would overwrite an input"),
        (["p.npz", "-o", "nowhere/x.npz"], "does not exist"),
        (["p.npz", "-o", "x.txt"], "must end in"),
        (["p.npz", "--rtol", "-1"], "rtol must be"),
        (["p.npz", "--x0", "p.npz"], "did not write it"),
        (["p.npz", "--method", "amen", "--format", "tt"], "are for LSQR"),
        (["gap.npz"], "lacks the array terms_0_1"),
        (["uneven.mat"], "terms{2}{1} has 3 rows, but terms{1}{1} has 2"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(cli, problem, arguments, message):
    np.savez("gap.npz", terms_0_0=np.eye(2), terms_1_1=np.eye(2), rhs=np.eye(2))
    scipy.io.savemat(
        "uneven.mat",
        {"terms": cell([cell([np.eye(2)]), cell([scipy.sparse.eye(3)])]), "rhs": np.ones(2)},
    )
    run = cli("solve", *arguments)
    assert (run.code, run.out, run.err.count("\n")) == (2, "", 1)
    assert message in run.err


@pytest.fixture
def slow_solve(cli, rng):
    """Starts a solve that would run for long, and returns once it has written a checkpoint."""
    terms, _ = ttgpu.gallery.convection_diffusion(30)
    save_npz("slow.npz", [[a.toarray() for a in term] for term in terms], normal(rng, (3, 30)))
    checkpoint = Path("c.npz")
    command = [
        sys.executable,
        "-m",
        "ttgpu",
        "solve",
        "slow.npz",
        "--format",
        "dense",
        "--rtol",
        "0",
    ]

    def start(*arguments):
        before = checkpoint.exists() and checkpoint.stat().st_mtime_ns
        options = ["--checkpoint", checkpoint, "--checkpoint-every", "0", *arguments]
        process = subprocess.Popen([*command, *options], stdout=subprocess.DEVNULL)
        while (checkpoint.exists() and checkpoint.stat().st_mtime_ns) == before:
            assert process.poll() is None
            time.sleep(0.005)
        return process

    # A background job ignores Ctrl-C, and so would the processes that it starts.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield start
    signal.signal(signal.SIGINT, inherited)


def test_each_kill_leaves_a_checkpoint_that_resumes(cli, slow_solve, rng):
    kills = 20 if os.environ.get("TTGPU_TEST_ALL") else 3
    for kill in range(kills):
        with slow_solve(*["--x0", "c.npz"] * bool(kill)) as process:
            time.sleep(rng.uniform(0, 0.05))
            process.kill()
        assert ttgpu.load("c.npz").shape == (30, 30, 30)
        rtol = 1e-4 if kill < kills - 1 else 1e-8
        assert cli("solve", "slow.npz", "--x0", "c.npz", "--rtol", rtol).code == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_writes_the_best_result_so_far(slow_solve, number):
    with slow_solve("-o", "x.npz") as process:
        process.send_signal(number)
    result = ttgpu.load("x.npz")
    assert (process.returncode, result.status) == (130, ttgpu.Status.INTERRUPTED)
    assert result.relative_residual < 1


@pytest.fixture
def ridge(rng, cli):
    """The matrix and the data of a noisy regression, which is in p.npz."""
    A, B = rng.standard_normal((2, 12, 3))
    F = A @ rng.standard_normal((3, 3)) @ B.T + rng.standard_normal((12, 12))
    np.savez("p.npz", terms_0_0=A, terms_0_1=B, rhs=F)
    return np.kron(A, B), F.ravel()


@pytest.mark.parametrize("flags", [[], ["gcv"], ["discrepancy", "--noise", 1.2]], ids=str)
def test_tune_solves_with_the_damping_that_it_reports(cli, ridge, flags):
    (L, f), run = ridge, cli("solve", "p.npz", "-o", "x.npz", "--json", "--tune", *flags)
    said, x = json.loads(run.out), ttgpu.load("x.npz").x.full().ravel()
    hat = np.linalg.solve(L.T @ L + said["damp"] ** 2 * np.eye(9), L.T)
    assert run.code == 0 and error(x, hat @ f) < 1e-8
    assert said["edf"] == pytest.approx(np.trace(hat @ L))
    freedom = f.size - said["edf"] * ("--noise" not in flags)
    assert said["noise"] ** 2 == pytest.approx(np.sum((f - L @ x) ** 2) / freedom, rel=1e-3)


def test_nonnegative_is_scipys_nnls(cli, ridge):
    assert cli("solve", "p.npz", "-o", "x.npz", "--nonnegative").code == 0
    expected = scipy.optimize.nnls(*ridge)[0]
    assert (expected == 0).any() and error(ttgpu.load("x.npz").x.full().ravel(), expected) < 1e-7


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--tune", "--damp", 1], "Leave --damp off"),
        (["--tune", "discrepancy"], "--noise"),
        (["--noise", 1], "--noise goes with --tune"),
    ],
)
def test_flags_that_do_not_go_with_tune_are_refused(cli, ridge, flags, words):
    run = cli("solve", "p.npz", *flags)
    assert run.code == 2 and words in run.err
