"""What a refusal or a result says, and that any terminal can print it."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ttgpu
from tests.oracles import error, normal

V = np.vander(np.linspace(-1, 1, 12), 3)


def test_nan_in_the_data_points_to_a_mask():
    F = np.full((12, 12), np.nan)
    with pytest.raises(ValueError, match=r"np\.ma\.masked_invalid\(F\)"):
        ttgpu.solve([[V, V]], F)
    with pytest.raises(ValueError, match=r"np\.ma\.masked_invalid\(target\)"):
        ttgpu.solve([[V, V]], np.eye(12), penalties=[ttgpu.Penalty([[V, V]], F)])


def test_numpy_on_a_train_points_to_the_dense_array():
    x = ttgpu.TensorTrain.rank_one([[1, 2, 3], [4, 5, 6]])
    for use in (np.exp, lambda x: V @ x, lambda x: x @ V.T, lambda x: np.ones((3, 3)) * x):
        with pytest.raises(TypeError, match=r"\.full\(\)"):
            use(x)
    assert (np.float64(2) * x)[0, 0] == (np.array(2.0) * x)[0, 0] == 8
    assert x not in [V] and x != V


@pytest.mark.filterwarnings("ignore::ttgpu.ConvergenceWarning")
def test_gaps_under_a_kernel_matrix_point_to_the_gaussian_process(rng):
    K = np.exp(-((V[:, 1:2] - V[:, 1]) ** 2) / 0.1)
    F = np.ma.array(normal(rng, (12, 12)), mask=rng.random((12, 12)) < 0.2)
    said = ttgpu.solve([[K, K], [0.01 * np.eye(12), None]], F).message
    assert "Gaussian process" in said and "damp" not in said
    for terms in ([[np.tril(K), K]], [[None, None]]):
        said = ttgpu.solve(terms, F).message
        assert "Gaussian process" not in said and "damp" in said


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_reduced_rank_regression_says_that_it_has_found_the_best(rng, dtype):
    A, Y = normal(rng, (60, 9), dtype), normal(rng, (60, 8), dtype)
    result = ttgpu.solve([[A, None]], Y, max_rank=3)
    X = np.linalg.lstsq(A, Y)[0]
    rows = np.linalg.svd(A @ X)[2][:3]
    assert error(result.x.full(), X @ rows.conj().T @ rows) < 1e-8
    assert result.converged and "best X of max_rank=3" in result.message


def test_a_tolerance_that_the_cap_keeps_out_of_reach_is_warned_of(rng):
    terms = [[normal(rng, (60, 9)), normal(rng, (8, 8))] for _ in range(3)]
    with pytest.warns(ttgpu.ConvergenceWarning, match="best X of max_rank=2.*short of rtol=1e-06"):
        result = ttgpu.solve(terms, normal(rng, (60, 8)), max_rank=2, rtol=1e-6, seed=0)
    assert result.status is ttgpu.Status.RANK_LIMIT


def test_a_broadcast_array_that_cannot_fit_is_refused():
    n = 10**6
    huge, tall = np.broadcast_to(1.0, (n, n)), np.ones((n, 1))
    F = ttgpu.TensorTrain.rank_one([tall[:, 0]] * 2)
    for call in [
        lambda: ttgpu.solve([[tall, tall]], huge),
        lambda: ttgpu.solve([[huge, tall]], F),
        lambda: ttgpu.solve([[tall, tall]], F, weights=huge),
        lambda: ttgpu.solve([[tall.T, tall.T]], [[1]], x0=huge),
        lambda: ttgpu.solve([[tall.T, tall.T]], [[1]], bounds=(huge, None)),
        lambda: ttgpu.tune([[tall, tall]], huge),
        lambda: ttgpu.factorize([[tall, tall]]).solve(huge),
        lambda: ttgpu.Penalty([[None, None]], huge),
        lambda: ttgpu.TensorTrain.from_dense(huge),
    ]:
        with pytest.raises(MemoryError, match=r"broadcast .* needs 8e\+03 GB, but cpu has"):
            call()


def test_every_message_can_be_written_in_cp1252():
    """Docstrings and the labels of plots are not printed, and `text` only reads."""
    for path in Path(ttgpu.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        unprinted = {node.value for node in nodes if isinstance(node, ast.Expr)}
        if path.stem not in ("plot", "plots", "text"):
            for node in set(nodes) - unprinted:
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    node.value.encode("cp1252")


def test_a_plan_and_a_result_print_in_cp1252():
    program = """if True:
        import numpy as np, ttgpu
        A, F = np.random.default_rng(0).random((2, 9, 9))
        problem = [[A[:, :4], A[:, :5]], [F[:, :4], F[:, :5]]], F
        print(ttgpu.explain(*problem), ttgpu.solve(*problem, max_rank=1, progress=True))
        print(ttgpu.tune(*problem), ttgpu.factorize(problem[0]))
    """
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    said = subprocess.check_output([sys.executable, "-c", program], env=environment)
    assert b"Cholesky of L^H L" in said and b"the best X" in said
