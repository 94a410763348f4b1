"""Matrix equations and samples, posed from files."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import ttgpu
from tests.matlab import cell, save_v73
from tests.oracles import dense, error, normal, random_cores

SAVERS = {
    "p.mat": scipy.io.savemat,
    "v73.mat": save_v73,
    "p.npz": lambda name, variables: np.savez(name, **variables),
}
files = pytest.mark.parametrize("name", SAVERS)


def system(rng, kind=float):
    A = normal(rng, (9, 9), kind) / 12 - 0.4 * np.eye(9)
    return A, np.eye(9) + normal(rng, (9, 9), kind) / 30, normal(rng, (9, 2), kind)


def solution(cli, *arguments):
    done = cli("solve", *arguments, "-o", "x.mat")
    assert done.code == 0, done.err
    saved = scipy.io.loadmat("x.mat")
    assert error(saved["left"] @ saved["right"], saved["X"]) < 1e-14
    return saved["X"]


@files
@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("mass", ["given", "none", "[]"])
@pytest.mark.parametrize("equation", ["lyapunov", "stein"])
def test_gramians(cli, rng, name, kind, mass, equation):
    A, E, B = system(rng, kind)
    variables = {"A": A, "B": B, "C": B.conj().T} | {
        "given": {"E": E},
        "none": {},
        "[]": {"E": np.zeros((0, 0))},
    }[mass]
    SAVERS[name](name, variables)
    E = E if mass == "given" else np.eye(9)
    for flags, a, e in (([], A, E), (["-C", "C"], A.conj().T, E.conj().T)):
        a, b = np.linalg.solve(e, a), np.linalg.solve(e, B)
        if equation == "stein":
            expected = scipy.linalg.solve_discrete_lyapunov(a, b @ b.conj().T)
        else:
            expected = scipy.linalg.solve_continuous_lyapunov(a, -b @ b.conj().T)
        assert error(solution(cli, name, "--equation", equation, *flags), expected) < 1e-7


def test_matrix_market_files_and_other_names(cli, rng):
    A, other, B = system(rng)
    scipy.io.mmwrite("a.mtx", scipy.sparse.coo_array(A))
    np.save("b.npy", B[:, 0])
    X = solution(cli, "--equation", "lyapunov", "-A", "a.mtx", "-B", "b.npy")
    assert error(X, scipy.linalg.solve_continuous_lyapunov(A, -B[:, :1] * B[:, 0])) < 1e-7
    scipy.io.savemat("p.mat", {"sys": {"K": other[:2, :2], "load": B}, "Q": other})
    X = solution(
        cli, "p.mat", "--equation", "sylvester", "-A", "a.mtx", "-B", "K", "-C", "sys.load"
    )
    assert error(X, scipy.linalg.solve_sylvester(A, other[:2, :2], B)) < 1e-7
    X = solution(cli, "p.mat", "--equation", "lyapunov", "-A", "a.mtx")
    assert error(X, scipy.linalg.solve_continuous_lyapunov(A, -other)) < 1e-7


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("p.npz --equation lyapunov -B short", "short is 3 x 2, but as B it must be 9 x 2"),
        ("p.npz --equation lyapunov -A B", "as A it must be 9 x 9"),
        ("p.npz --equation lyapunov -E mass", "no variable 'mass'"),
        ("p.npz --equation lyapunov -B bad", "bad holds NaN"),
        ("p.npz --equation lyapunov -B B -Q A", "Use one"),
        ("p.npz --equation sylvester -E A", "has no E"),
        ("--equation stein", "A is missing"),
        ("p.npz -A A", "--equation"),
        ("", "Give a PROBLEM"),
    ],
)
def test_bad_equations(cli, rng, line, message):
    A, _, B = system(rng)
    np.savez("p.npz", A=A, B=B, short=B[:3], bad=B * np.nan)
    done = cli("solve", *line.split())
    assert done.code == 2 and message in done.err


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_an_empty_factor_is_the_identity(cli, rng, save):
    (A, _, B), empty = system(rng), np.zeros((0, 0))
    save("p.mat", {"terms": cell([cell([A, empty]), cell([empty, A])]), "rhs": cell([-B, B])})
    assert error(solution(cli, "p.mat"), scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)) < 1e-7
    save("p.mat", {"terms": cell([cell([A, empty])]), "rhs": B})
    assert error(solution(cli, "p.mat"), np.linalg.solve(A, B)) < 1e-7


def test_a_checkpoint_that_fails_does_not_end_the_solve(cli, rng, monkeypatch):
    A, _, B = system(rng)
    np.savez("p.npz", A=A, B=B)
    replace = Path.replace

    def full_disk(path, target):
        if target.name == "c.npz":
            raise OSError(28, "No space left on device")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", full_disk)
    line = "p.npz --equation stein --method lsqr -o x.npz --checkpoint c.npz --checkpoint-every 0"
    done = cli("solve", *line.split())
    assert done.code == 0 and done.err.count("c.npz: No space left") == 1
    assert ttgpu.load("x.npz").converged


@files
def test_samples_of_entries(cli, rng, name):
    F = dense([core / 2 + 0.7 for core in random_cores(rng, (6,) * 4, 2)])
    at, first = rng.integers(6, size=(700, 4)), name.endswith(".mat")
    values, weights = F[tuple(at.T)], np.arange(700.0) % 50
    variables = {"values": values + (weights == 0), "weights": weights, "shape": np.full(4, 6.0)}
    SAVERS[name](name, variables | {"indices": 1.0 * at + first})
    done = cli("solve", name, "-o", "x.npz", "--json", "--seed", 0, "--plot", "fit.png")
    assert json.loads(done.out)["error_estimate"] < 1e-7
    assert error(ttgpu.load("x.npz").x.full(), F) < 1e-6
    at[2, 1] = 6
    SAVERS[name](name, variables | {"indices": 1.0 * at + first})
    assert (
        f"Sample {2 + first} has the index {6 + first} in mode {1 + first}"
        in cli("solve", name).err
    )


@files
def test_scattered_samples(cli, rng, name):
    u, v, X = normal(rng, (90, 3)), normal(rng, (90, 2)), normal(rng, (3, 2))
    terms = {"terms": cell([cell([u, v])])} if ".mat" in name else {"terms_0_0": u, "terms_0_1": v}
    SAVERS[name](name, terms | {"values": np.einsum("ka,kb,ab->k", u, v, X)})
    assert error(solution(cli, name), X) < 1e-8
