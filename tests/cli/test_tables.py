"""Tables as their publishers save them. Each has the same samples, so one right answer."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from bench.tabular import as_published, svm_accuracy

SAMPLES = ["5,1,1", "6,1,2", "1,6,1", "2,7,1", "1,1,7", "1,2,8"]
QUERIES = ["5,1,1", "1,6,1", "1,1,7", "6,1,2"]
LABELS, RIGHT = list("xxyyzz"), list("xyzx")


def table(header, *columns, delimiter=","):
    rows = (",".join(map(str, cells)) for cells in zip(*columns))
    return "\n".join([*filter(None, [header]), *rows]).replace(",", delimiter) + "\n"


TRAIN, UNLABELLED, PLAIN = (
    table("a,b,c,label", SAMPLES, LABELS),
    table("a,b,c", SAMPLES),
    table("a,b,c", QUERIES),
)
IDS, NAMES = [101, 102, 201, 202, 301, 302], [f"s{k}" for k in range(6)]
QUOTED = [f'"{k}"' for k in range(1, 7)]


@pytest.fixture
def classify(cli):
    def run(train, queries, *flags, labels=None):
        Path("t.txt").write_text(train)
        Path("q.txt").write_text(queries)
        Path("l.txt").write_text(labels or "")
        run = cli(
            "classify", "t.txt", "q.txt", "--json", *flags, *["--labels=l.txt"] * bool(labels)
        )
        run.report = json.loads(run.out or "{}")
        return run

    return run


CASES = {
    "ID": (
        table("Id,a,b,c,label", IDS, SAMPLES, LABELS),
        table("Id,a,b,c", [1, 900, 2, 3], QUERIES),
        "'Id'",
    ),
    "ID last": (table("a,b,c,class,patient_id", SAMPLES, LABELS, IDS), PLAIN, "'patient_id'"),
    "numeric header": (
        table("400,410,420,species", SAMPLES, LABELS),
        table("400,410,420", QUERIES),
        "",
    ),
    "R's row names": (
        table('"a","b","c","species"', QUOTED, SAMPLES, LABELS, delimiter=" "),
        table('"a","b","c"', QUOTED, QUERIES, delimiter=" "),
        "column 1",
    ),
    "names in the queries": (TRAIN, table("name,a,b,c", NAMES, QUERIES), "'name'"),
    "names without a header": (table("", SAMPLES, LABELS), table("", NAMES, QUERIES), "column 1"),
    "spare text": (table("species,island,a,b,c", LABELS, "nsnsns", SAMPLES), PLAIN, "'island'"),
    "comments": (
        f"% made, by hand\n# 3 classes\n{TRAIN}# the end\n",
        f"# a,b,c\n{table('', QUERIES)}",
        "",
    ),
    "a row commented out": (f"{TRAIN}#9,9,9,x\n", PLAIN, "line 8 was left out"),
    "the first row commented out": (TRAIN, PLAIN.replace("c\n", "c\n#1,2,3\n"), "line 2 was"),
    "a row of empty cells": (TRAIN, PLAIN.replace("7\n", "7\n,,\n"), "line 5 was left out"),
    "savetxt's header": (table("#,a,b,c,label", SAMPLES, LABELS, delimiter=" "), PLAIN, ""),
}


@pytest.mark.parametrize("case", CASES)
def test_what_is_no_feature_changes_no_score(classify, case):
    train, queries, warning = CASES[case]
    run, clean = classify(train, queries), classify(TRAIN, PLAIN)
    assert (run.report, run.report["labels"]) == (clean.report, RIGHT)
    assert warning in run.err
    assert bool(warning) == bool(run.err)


def test_a_counter_without_a_header_is_left_out(classify):
    run = classify(table("", range(1, 13), SAMPLES * 2, LABELS * 2), table("", IDS, QUERIES))
    assert run.report["labels"] == RIGHT
    assert "column 1 was left out" in run.err


@pytest.mark.parametrize(
    "row", ["#DIV/0!,1,1", "#WERT!,1,1", "1,#NAME?,1", "#N/A,#N/A,#N/A", ",NA,NA", "1,1"]
)
@pytest.mark.parametrize("position", [0, 2, 4])
def test_an_incomplete_query_is_refused_or_keeps_its_place(classify, row, position):
    queries = table("a,b,c", [*QUERIES[:position], row, *QUERIES[position:]])
    assert f"line {position + 2}, column" in classify(TRAIN, queries).err
    run = classify(TRAIN, queries, "--skip-incomplete")
    assert run.report["labels"] == [*RIGHT[:position], None, *RIGHT[position:]]
    assert f"sample {position + 1} was skipped as incomplete, which is 1 of 5" in run.err


def test_skipped_training_rows_change_no_score_and_the_csv_lines_up(classify, cli):
    gaps = "9,,9,x\n9,9,9,\n9,9,9,#REF!\n"
    run = classify(TRAIN + gaps, PLAIN, "--skip-incomplete")
    assert np.allclose(run.report["scores"], classify(TRAIN, PLAIN).report["scores"])
    assert "3 of 9" in run.err
    np.save("q.npy", [[5, 1, 1], [1, np.nan, 1], [1, 1, 7], [1, 6, 1]])
    lines = cli("classify", "t.txt", "q.npy", "--skip-incomplete").out.splitlines()
    assert [line[0] for line in lines[1:]] == ["x", ",", "z", "y"]


@pytest.mark.parametrize("names", [("% fat", "b"), ("# of eggs", "b"), ("% fat", "fat")])
def test_a_name_may_start_with_a_comments_mark(classify, names):
    train = TRAIN.replace("a,b", ",".join(names))
    turned = [",".join(row.split(",")[::-1]) for row in train.splitlines()]
    run = classify(train, "\n".join(turned))
    assert (run.report["labels"], run.err) == (LABELS, "")
    assert classify(train, train, "--drop", names[0]).report == (
        classify(TRAIN, TRAIN, "--drop", "a").report
    )


@pytest.mark.parametrize(
    ("name", "is_telling", "said"),
    [
        ("Reynolds number", True, "was kept"),
        (None, True, "was kept"),
        ("grams", True, ""),
        ("grams", False, "was kept"),
        ("customer", False, "was left out"),
        ("Sample code number", False, "was left out"),
        (None, False, "was left out"),
    ],
)
@pytest.mark.parametrize("has_label_file", [False, True])
def test_whole_numbers_that_tell_the_classes_apart_are_no_id(
    classify, rng, name, is_telling, said, has_label_file
):
    labels = np.resize(["low", "high"], 40)
    numbers = 1000 + rng.permutation(400)[:40] + 5000 * is_telling * (labels == "high")
    features = table(name and f"{name},a,b", numbers, *(1000 * rng.random((2, 40))))
    train = table("", features.splitlines(), [*["label"] * bool(name), *labels])
    run = classify(
        *([features] * 2 if has_label_file else [train, features]),
        labels="\n".join(labels) * has_label_file,
    )
    assert [w for w in ("was kept", "was left out") if w in run.err] == [said] * bool(said)
    assert not is_telling or run.report["labels"] == list(labels)


@pytest.mark.parametrize("header", ["", "a,b,c,letter", "a,b,c,species"])
def test_labels_that_never_repeat_are_labels(classify, rng, header):
    letters = list("abcdefghijkl")
    train = table(header, *rng.random((3, 12)), letters)
    assert classify(train, train).report["classes"] == letters


def test_y_is_the_labels_and_unique_names_are_not(classify):
    train = table("name,a,b,c,y", NAMES, SAMPLES, [0, 0, 1, 1, 2, 2])
    assert classify(train, train).report["classes"] == [0, 1, 2]


def test_square_queries_lie_as_their_header_says(classify):
    assert classify(TRAIN, table("a,b,c", QUERIES[:3])).report["labels"] == RIGHT[:3]


def test_a_missing_label_is_not_silently_a_class(classify):
    assert "'NA' is taken for a class" in classify(TRAIN + "1,1,9,NA\n", PLAIN).err


def test_flags_keep_and_drop_any_column(classify):
    train = table("Id,site,u,v,label", IDS, "nnsseN", [1] * 6, [1, 2, 1, 2, 1, 2], LABELS)
    by_site = classify(train, train, "--keep", "site", "--drop", "Id", "--drop", 4)
    assert (by_site.report["accuracy"], by_site.err) == (1, "")
    assert "'Id'" not in classify(train, train, "--keep", "id").err


@pytest.mark.parametrize(
    "flag", ["--keep", "--drop", "--label-column", "--variable", "--label-variable"]
)
def test_a_name_that_does_not_exist_is_an_error(classify, flag):
    run = classify(TRAIN, PLAIN, flag, "colour")
    assert (run.code, run.out) == (2, "")
    assert "'colour'" in run.err


def test_a_label_variable_has_no_fallback(cli):
    scipy.io.savemat("d.mat", {"fea": np.eye(4), "gnd": [1, 2, 3, 4], "coarse": [1, 1, 2, 2]})
    assert (
        "no variable 'Coarse'" in cli("classify", "d.mat", "d.mat", "--label-variable=Coarse").err
    )
    run = cli("classify", "d.mat", "d.mat", "--label-variable=coarse", "--json")
    assert json.loads(run.out)["classes"] == [1, 2]


def test_a_first_row_that_may_be_an_axis_is_asked_about(classify):
    train = table("400,410,420,plant", SAMPLES, LABELS)
    assert "--header" in classify(train, PLAIN).err
    assert classify(train, PLAIN, "--header", "yes").report["labels"] == RIGHT


@pytest.mark.parametrize(
    ("classes", "form", "flags"),
    [
        (["Stage 1", "Stage 2", "Grade 1"], "{1}", []),
        (["Type 1", "Type 2", "Type 3"], "{1}", []),
        (["healthy", "Type 1", "Type 2"], "{1}", []),
        (
            [0, 1, 2],
            "%%Clustering hard\n%Clusters 3 x,y,z\n%Objects\n|{0} {1}",
            ["--label-column", "last"],
        ),
        ([1, 2, 3], ",0\n|{0},{1}", []),
        (["cat", "dog", "eel"], "doc{0} {1}", []),
        (["#1", "#2", "other"], "{1}", []),
    ],
)
def test_files_of_labels(classify, classes, form, flags):
    above, _, line = form.rpartition("|")
    labels = above + "\n".join(line.format(k, classes[k // 2]) for k in range(6))
    run = classify(UNLABELLED, PLAIN, *flags, labels=labels)
    assert (run.report["labels"], run.err) == ([*classes, classes[0]], "")


def test_a_matrix_market_header_that_claims_too_much(classify):
    run = classify("%%MatrixMarket matrix coordinate real general\n6 3 9000000000\n1 1 1\n", PLAIN)
    assert "t.txt is truncated" in run.err


def test_an_svmlight_file_with_a_huge_index(classify):
    text = "1 1:5 2:1\n1 1:6\n2 2:6 2000000000:1\n2 2:7\n"
    assert classify(text, text).report["labels"] == [1, 1, 2, 2]


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer"])
def test_public_tables_need_no_flag_to_match_a_linear_svm(classify, name):
    folds = as_published(name)
    accuracy = np.mean([classify(train, queries).report["accuracy"] for train, queries in folds])
    assert accuracy > svm_accuracy(name) - 0.02
