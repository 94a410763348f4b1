import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from sklearn.datasets import load_digits

from bench.corpora import corpus, data_file
from ttgpu import TensorLSClassifier


def test_labels_scores_accuracy_and_confusion(cli):
    x, y = load_digits(n_class=3, return_X_y=True)
    names = np.array(["zéro", "=un", "deux"])[y]
    for file, rows in [("train.csv", slice(0, 90)), ("queries.csv", slice(90, None))]:
        lines = (";".join([name, *map(str, row)]) for name, row in zip(names[rows], x[rows]))
        Path(file).write_text("\n".join(lines), encoding="utf-16")
    model = TensorLSClassifier(2).fit(x[:90], names[:90])
    expected = model.predict(x[90:])

    run = cli("classify", "train.csv", "queries.csv", "--n-terms", 2, "-o", "out.csv")
    header, *rows = csv.reader(Path("out.csv").read_text(encoding="utf-8-sig").splitlines())
    assert (run.code, run.err) == (0, "")
    assert header == ["label", "score =un", "score deux", "score zéro"]
    assert [row[0] for row in rows] == [label.replace("=", "'=") for label in expected]
    assert np.array([row[1:] for row in rows], float) == pytest.approx(
        model.decision_function(x[90:]), rel=1e-5
    )
    assert f"accuracy {np.mean(expected == names[90:]):.2%}" in run.out

    report = json.loads(cli("classify", "train.csv", "queries.csv", "--n-terms", 2, "--json").out)
    assert report["confusion"][0][1] == np.sum((names[90:] == "=un") & (expected == "deux"))
    assert cli("classify", "train.csv", "queries.csv").out.startswith("label,score")


def test_two_classes_in_matlabs_fea_and_gnd(cli):
    x, y = load_digits(n_class=2, return_X_y=True)
    scipy.io.savemat("d.mat", {"fea": x, "gnd": y[:, None] + 1.0})
    report = json.loads(cli("classify", "d.mat", "d.mat", "--json").out)
    assert report["labels"] == list(TensorLSClassifier().fit(x, y + 1).predict(x))
    assert cli("classify", "d.mat", "d.mat", "--samples-in", "columns").code == 2


@pytest.mark.parametrize(
    ("name", "samples", "labels", "options"),
    [
        ("Medline", "A_med.mat", "Amed_idx.mat", {}),
        ("Reuters", "Reuters21578.mat", None, {"criterion": "svd", "samples_per_class": 6}),
        (
            "Fashion-MNIST test",
            "t10k-images-idx3-ubyte.gz",
            "t10k-labels-idx1-ubyte.gz",
            {"samples_per_class": 12},
        ),
    ],
)
def test_real_files_as_they_are_give_the_labels_of_the_python_interface(
    cli, name, samples, labels, options
):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    flags += ["--labels", data_file(labels)] if labels else []
    run = cli("classify", data_file(samples), data_file(samples), "--json", *flags)
    x, y = corpus(name)
    assert (
        json.loads(run.out)["labels"] == TensorLSClassifier(**options).fit(x, y).predict(x).tolist()
    )


def test_the_demo_and_info(cli):
    demo = cli("demo", "--device", "cpu")
    assert (demo.code, demo.err, demo.out.count("Converged")) == (0, "", 1)
    assert float(re.search(r"true error +(\S+)", demo.out)[1]) < 0.05
    assert "accuracy         9" in demo.out


@pytest.mark.parametrize(("required", "code"), [("0", 0), ("1", 3)])
def test_info_without_a_gpu(cli, monkeypatch, required, code):
    monkeypatch.setattr("ttgpu._backend.gpu.cuda.obstacle", lambda: "there is none")
    monkeypatch.setenv("TTGPU_REQUIRE_GPU", required)
    info = cli("info")
    assert info.code == code and "cuda: unusable: there is none" in info.out


def test_help_loads_no_numerical_library():
    script = """
import sys
from ttgpu._cli.main import parser
parser().format_help()
assert "numpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
