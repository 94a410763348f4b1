"""Each folder holds what the release of that format version has pickled."""

import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ttgpu
from tests.oracles import error, least_squares

SAMPLES = sorted(Path(__file__).parent.glob("version*/objects.pickle"))
samples = pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.parent.name)


@samples
def test_old_pickles_open_and_work(path):
    old, rng = pickle.loads(path.read_bytes()), np.random.default_rng(0)
    terms = [[rng.standard_normal((9, 3)) for _ in range(2)] for _ in range(2)]
    F = rng.standard_normal((9, 9))
    expected, result = least_squares(terms, F), old["result"]
    operators = [old["operator"], old["operator"].H.H, old.get("matrix", terms)]
    solved = [ttgpu.solve(operator, old["tucker"]).x for operator in operators]
    solved += [ttgpu.solve(terms, F, method=old[name]).x for name in ("lsqr", "amen")]
    for x in (result.x, old["train"], old["interrupted"].result.x, *solved):
        assert error(x.full(), expected) < 1e-6
    assert result.status is ttgpu.Status.CONVERGED and result.normal_residual_norm < 1e-5
    assert isinstance(result.history[0], ttgpu.Progress) and "iterations on cpu" in repr(result)
    assert (old["sketch"], old["amen"]) == (ttgpu.SRHT(7, 2), ttgpu.AMEn(3))
    assert old["status"] is ttgpu.Status.STALLED and old["functions"][0] is ttgpu.solve
    assert isinstance(old["warning"], ttgpu.ConvergenceWarning)


@samples
def test_they_open_before_ttgpu_is_imported(path):
    script = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))['result'].x.full()"
    subprocess.run([sys.executable, "-c", script, path], check=True)


def test_new_pickles_name_no_private_module():
    objects = pickle.loads(SAMPLES[-1].read_bytes())
    del objects["functions"]
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(objects))}
    assert {word for word in words if str(word).startswith("ttgpu")} == {"ttgpu"}
