"""Problems as MATLAB and NumPy users save them."""

import json
import os

import h5py
import numpy as np
import pytest
import scipy.io

import ttgpu
from bench.corpora import data_file
from tests.matlab import cell, save_v73
from tests.oracles import error, least_squares, normal, random_terms

ROWS = (6, 7, 8)


def tt_tensor(cores):
    """The fields of TT-Toolbox's class."""
    sizes = [core.size for core in cores]
    return {
        "r": np.array([1.0, *(core.shape[2] for core in cores)]),
        "n": np.array([float(core.shape[1]) for core in cores]),
        "core": np.concatenate([core.ravel("F") for core in cores]),
        "ps": np.cumsum([1.0, *sizes]),
    }


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
@pytest.mark.parametrize("form", ["F(:)", "CP", "tt_tensor", "tt_matrix", "struct", "named struct"])
def test_matlab(cli, rng, save, form):
    terms, factors = random_terms(rng, ROWS, (2, 3, 4)), [normal(rng, (n, 2)) for n in ROWS]
    F = np.einsum("ar,br,cr->abc", *factors)
    variables = {"terms": cell([*map(cell, terms)]), "rhs": F, "unrelated": cell([np.eye(2)])}
    if form == "tt_matrix":
        (a, b, c), (d, e, f) = terms
        middle = np.stack([np.stack([b, 0 * b], -1), np.stack([0 * e, e], -1)])
        cores = [np.stack([a, d], -1)[None], middle, np.stack([c, f])[..., None]]
        flat = [core.reshape(len(core), -1, core.shape[3], order="F") for core in cores]
        variables["terms"] = {"tt": tt_tensor(flat), "n": np.array(ROWS), "m": np.array([2, 3, 4])}
    variables["rhs"] = {
        "F(:)": F.reshape(-1, 1, order="F"),
        "CP": cell(factors),
        "tt_tensor": tt_tensor(ttgpu.TensorTrain.from_dense(F).cores),
    }.get(form, F)
    save("p.mat", {"p": variables} if "struct" in form else variables)
    flags = ["--terms", "p.terms", "--rhs", "p.rhs"] * (form == "named struct")
    assert cli("solve", "p.mat", "-o", "x.npz", *flags).code == 0
    assert error(ttgpu.load("x.npz").x, least_squares(terms, F)) < 1e-9


def test_numpy_lists_beside_unrelated_arrays(cli, rng):
    terms, vectors = random_terms(rng, (6, 6, 6), (2, 2, 2)), list(normal(rng, (3, 6)))
    np.savez("p.npz", terms=terms, rhs=vectors, x_1=np.ones(6), notes=np.array([{}]))
    assert cli("solve", "p.npz", "-o", "x.npz").code == 0
    assert (
        error(ttgpu.load("x.npz").x, least_squares(terms, np.einsum("a,b,c->abc", *vectors))) < 1e-9
    )


def test_errors_speak_the_files_language(cli):
    bad = np.diag([1, np.nan])
    scipy.io.savemat("nan.mat", {"A": cell([cell([np.eye(2)]), cell([bad])]), "rhs": np.ones(2)})
    scipy.io.savemat("rhs.mat", {"A": cell([cell([np.eye(2)])]), "rhs": cell([np.eye(3)])})
    np.savez("nan.npz", A_0_0=np.eye(2), A_1_0=bad, rhs=np.ones(2))
    with h5py.File("hdf5.mat", "w") as file:
        file["A"] = np.eye(2)
    for name, message in {
        "nan.mat": "nan.mat: A{2}{1} holds NaN",
        "rhs.mat": "rhs.mat: rhs holds arrays of shapes (3, 3)",
        "nan.npz": "nan.npz: A_1_0 holds NaN",
        "hdf5.mat": "save('-v7'",
    }.items():
        run = cli("solve", name, "--terms", "A")
        assert (run.code, message in run.err) == (2, True), run.err


def test_a_failed_write_names_its_path_and_exits_with_3(cli, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    np.savez("p.npz", terms_0_0=np.eye(2), rhs=np.ones(2))
    monkeypatch.setattr(os, "fsync", full_disk)
    run = cli("solve", "p.npz", "-o", "x.npz")
    assert (run.code, run.err) == (
        3,
        "ttgpu: error: Cannot write x.npz: No space left on device.\n",
    )


@pytest.mark.parametrize(("name", "theirs"), [("ex2.1_6-8", 2.8e-6), ("ex2_6-10", 2.0e-6)])
def test_published_quantized_systems_reach_their_authors_residuals(cli, name, theirs):
    file = data_file(f"real/tt-solve_{name}.mat")
    run = cli("solve", file, "--terms", "A", "--rtol", theirs, "--seed", 0, "--json")
    assert (run.code, run.err) == (0, "")
    assert json.loads(run.out)["relative_residual"] <= theirs


@pytest.mark.parametrize("name", ["samples.npz", "samples.mat"])
def test_samples_with_outputs_and_groups(cli, rng, name):
    A, Y, groups = normal(rng, (40, 3)), normal(rng, (40, 2)), np.repeat(["a", "bb"], [33, 7])
    if name.endswith("mat"):
        scipy.io.savemat(
            name, {"terms": cell([cell([A, []])]), "values": Y, "groups": cell(groups)}
        )
    else:
        np.savez(name, terms_0_0=A, terms_0_1=np.eye(2), values=Y, groups=groups)
    ran = cli("solve", name, "-o", "x.npz")
    assert ran.code == 0 and "On 7 samples" in ran.out, ran.err
    assert error(ttgpu.load("x.npz").x.full(), np.linalg.lstsq(A, Y)[0]) < 1e-8
