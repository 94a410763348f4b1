import functools
import itertools
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.backends import needs
from tests.oracles import matrix
from ttgpu import SRHT, TensorLSClassifier
from ttgpu._backend.place import Place
from ttgpu._classifier import group
from ttgpu._classifier.model import Model

CRITERIA = ["marginal", "energy", "rank_one", "subspace", "lstsq", "svd"]
each_criterion = pytest.mark.parametrize("criterion", CRITERIA)
IMAGES, DIGITS = load_digits(return_X_y=True)


def by_definition(criterion, blocks, f, n_terms, damp):
    """The scores as the paper defines them, from the whole tensor Y = L(X)."""
    norm, d = np.linalg.norm, len(blocks)
    if criterion == "lstsq":
        return np.array([norm(w) for w in np.split(np.linalg.lstsq(np.hstack(blocks), f)[0], d)])
    if criterion in ("subspace", "svd"):
        return np.array(
            [
                norm(f @ scipy.linalg.orth(b)[:, : 10 if criterion == "svd" else None])
                for b in blocks
            ]
        )
    modes = [np.hsplit(block, n_terms) for block in blocks]
    a = matrix(list(zip(*modes)))
    x = scipy.sparse.linalg.lsqr(a, functools.reduce(np.kron, [f] * d), damp, 0, 0, 0, 4)[0]
    scores = []
    for j in range(d):
        fibres = f @ np.moveaxis((a @ x).reshape([len(f)] * d), j, 0).reshape(len(f), -1)
        m = modes[j][0].shape[1]
        u = np.linalg.svd(np.moveaxis(x.reshape([m] * d), j, 0).reshape(m, -1))[0][:, 0]
        span = scipy.linalg.orth(np.column_stack([factor @ u for factor in modes[j]]))
        scores.append(
            {"marginal": fibres.sum(), "energy": norm(fibres), "rank_one": norm(f @ span)}[
                criterion
            ]
        )
    return np.square(scores) / np.square(scores).sum()


@each_criterion
@pytest.mark.parametrize(("classes", "width", "features"), [(3, 12, 16), (4, 6, 8)])
@pytest.mark.parametrize("damp", [0, 0.01])
def test_scores_are_those_of_the_definitions(
    backend, rng, criterion, classes, width, features, damp
):
    samples, queries = rng.random((classes, width, features)) ** 4, rng.random((2, features))
    model = TensorLSClassifier(
        3, width, criterion, summary="first", damp=damp, maxiter=4, max_modes=4
    )
    model.fit(np.vstack(samples), np.repeat(range(classes), width))
    scores = Model(model._recipe, Place.of(backend.put(samples))).scores(queries)
    blocks = [rows.T / rows.sum(axis=0).max() for rows in samples]
    for f, row in zip(queries, scores):
        assert row == pytest.approx(
            by_definition(criterion, blocks, f / np.linalg.norm(f), 3, damp), rel=1e-6
        )


def test_energy_is_the_same_without_the_assembled_form(monkeypatch):
    model = TensorLSClassifier(3, 9).fit(IMAGES[DIGITS < 3], DIGITS[DIGITS < 3])
    expected = model.decision_function(IMAGES[:5])
    monkeypatch.setattr(group, "_LARGEST_FORM", 0)
    assert model.decision_function(IMAGES[:5]) == pytest.approx(expected)


@pytest.mark.parametrize("sketch", [None, SRHT(40), SRHT(40, refine=2)])
def test_ten_digits_and_a_label_does_not_depend_on_its_batch(sketch):
    model = TensorLSClassifier(3, 18, sketch=sketch, seed=0).fit(IMAGES[::2], DIGITS[::2])
    scores = model.decision_function(IMAGES)
    assert np.mean(scores[1::2].argmax(axis=1) == DIGITS[1::2]) > 0.92
    assert model.decision_function(IMAGES[1500:1501]) == pytest.approx(scores[1500:1501], rel=1e-7)
    assert np.array_equal(
        pickle.loads(pickle.dumps(model)).decision_function(IMAGES[:512]), scores[:512]
    )


def test_enough_refinement_undoes_the_sketch():
    x, y = IMAGES[DIGITS < 3], DIGITS[DIGITS < 3]
    exact, plain, refined = (
        TensorLSClassifier(2, 6, maxiter=40, sketch=sketch, seed=0)
        .fit(x, y)
        .decision_function(x[:9])
        for sketch in (None, "srht", SRHT(refine=40))
    )
    assert refined == pytest.approx(exact, rel=1e-8)
    assert plain != pytest.approx(exact, rel=1e-3)


def topics(rng, sizes, words=12):
    """Documents whose classes have disjoint vocabularies."""
    labels = np.repeat(range(len(sizes)), sizes)
    counts = np.zeros((len(labels), words * len(sizes)))
    for row, label in zip(counts, labels):
        row[label * words + rng.choice(words, 5)] = 1
    return counts, labels


@each_criterion
@pytest.mark.parametrize("summary", ["svd", "first"])
@pytest.mark.parametrize("sizes", [(40, 1), (100, 7, 23), (9,) * 22])
def test_unbalanced_small_duplicate_empty_and_orthogonal(rng, criterion, summary, sizes):
    counts, labels = topics(rng, sizes)
    counts[1], counts[2] = counts[0], 0
    samples = scipy.sparse.csr_array(counts)
    model = TensorLSClassifier(4, 14, criterion, summary=summary).fit(samples, labels)
    assert np.isfinite(model.decision_function(samples)).all()
    assert np.array_equal(np.delete(model.predict(samples), 2), np.delete(labels, 2))


@pytest.mark.parametrize("damp", [0, 1])
def test_the_diagonal_solve_is_what_lsqr_converges_to(damp):
    x, y = IMAGES[DIGITS < 3], DIGITS[DIGITS < 3]
    direct, iterated = (
        TensorLSClassifier(2, 6, damp=damp, maxiter=50, sketch=sketch)
        .fit(x, y)
        .decision_function(x)
        for sketch in (None, SRHT(size=64))  # A sketch that keeps every row changes nothing.
    )
    assert direct == pytest.approx(iterated, rel=1e-9)


def test_sparse_and_dense_samples_score_alike():
    dense, sparse = (
        TensorLSClassifier(2, 8).fit(x, DIGITS) for x in (IMAGES, scipy.sparse.csc_matrix(IMAGES))
    )
    assert sparse.decision_function(scipy.sparse.coo_array(IMAGES[:9])) == pytest.approx(
        dense.decision_function(IMAGES[:9])
    )


def test_a_large_class_is_summarised_from_all_its_samples(rng):
    counts, labels = topics(rng, (1100, 1100, 30), words=400)
    labels[labels == 1] = 0  # Class 0 has a second topic that its first samples lack.
    counts[:, [0, 400, 800]] += 3 * np.eye(3)[np.repeat(range(3), (1100, 1100, 30))]
    counts[:, -1] = 0.3
    accuracy = {
        s: TensorLSClassifier(2, 10, summary=s).fit(counts, labels).score(counts, labels)
        for s in ("svd", "first")
    }
    assert accuracy["svd"] == 1 > accuracy["first"]


def test_few_features_and_centred_data():
    x, y = load_iris(return_X_y=True)
    assert TensorLSClassifier().fit(x, y).score(x, y) > 0.9
    signed, signs = np.vstack([x, -x]), np.repeat([1, -1], len(x))
    assert TensorLSClassifier().fit(signed, signs).score(signed, signs) == 1


def test_in_a_pipeline_under_grid_search():
    texts = [
        f"{a} {b} report"
        for words in ("wheat corn grain farm", "oil crude barrel gas")
        for a in words.split()
        for b in words.split()
    ]
    labels = ["grain"] * 16 + ["crude"] * 16
    grid = {"tensorlsclassifier__n_terms": [1, 2]}
    search = GridSearchCV(make_pipeline(TfidfVectorizer(), TensorLSClassifier()), grid, cv=2).fit(
        texts, labels
    )
    assert list(search.predict(["corn farm", "crude gas"])) == ["grain", "crude"]


@pytest.mark.parametrize("classes", [2, 3])
def test_a_dask_array_is_scored_lazily_by_blocks(classes):
    x, y = IMAGES[classes > DIGITS], DIGITS[classes > DIGITS]
    model = TensorLSClassifier(2, 8).fit(x, y)
    scores = model.decision_function(needs("dask.array").from_array(x, chunks=(100, 20)))
    assert scores.shape == model.decision_function(x).shape
    assert scores.compute() == pytest.approx(model.decision_function(x))


def test_progress_and_a_problem_too_large(capsys):
    TensorLSClassifier(2, 4, progress=True).fit(IMAGES, DIGITS).predict(IMAGES[:7])
    assert "7/7" in capsys.readouterr().err
    with pytest.raises(MemoryError, match="max_modes"):
        TensorLSClassifier(max_modes=10).fit(IMAGES, DIGITS)


@pytest.mark.parametrize("scaled", [False, True])
def test_a_table_in_mixed_units_gets_a_feature_map_and_says_so(scaled):
    x, y = (load_iris if scaled else load_wine)(return_X_y=True)
    x = StandardScaler().fit_transform(x) if scaled else x * np.logspace(-150, 150, 13)
    auto, plain = (
        TensorLSClassifier(feature_map=name).fit(x[::2], y[::2]) for name in ("auto", "none")
    )
    assert (auto.feature_map_, plain.feature_map_) == ("nystroem", "none")
    assert auto.score(x[1::2], y[1::2]) > max(0.93, plain.score(x[1::2], y[1::2]) + 0.04)
    assert np.isfinite(auto.decision_function(x[:1] * 1e6)).all()


def test_images_and_the_papers_settings_get_no_feature_map():
    x, y = load_digits(n_class=4, return_X_y=True)
    assert TensorLSClassifier().fit(x, y).feature_map_ == "none"
    paper = TensorLSClassifier(summary="first", damp=0).fit(*load_wine(return_X_y=True))
    assert paper.feature_map_ == "none"


@pytest.mark.parametrize("criterion", ["energy", "subspace"])
def test_features_that_no_sample_has_cost_no_memory_and_change_no_score(rng, criterion):
    x, y = rng.standard_normal((40, 12)), np.arange(40) % 3
    x[:30, 9:] = 0
    narrow = scipy.sparse.csr_array(x)
    parts = narrow.data, narrow.indices * np.int32(10**8), narrow.indptr
    scores = [
        TensorLSClassifier(criterion=criterion, feature_map="none")
        .fit(a[:30], y[:30])
        .decision_function(a[30:])
        for a in (narrow, scipy.sparse.csr_array(parts, (40, 2**31 - 1)))
    ]
    np.testing.assert_allclose(*scores, rtol=1e-7)


def test_a_fit_that_is_worse_than_the_largest_class_says_so(rng):
    X, y = rng.random((300, 5)), np.arange(300) % 10 == 0
    with pytest.warns(UserWarning, match="largest class gets 90.0%"):
        TensorLSClassifier().fit(X, y)


@pytest.mark.parametrize("criterion", ["energy", "marginal", "rank_one"])
def test_many_classes_score_as_their_pairs_do_alone(rng, criterion):
    X, y, queries = rng.random((120, 30)), np.arange(120) % 6, rng.random((7, 30))
    model = TensorLSClassifier(2, 16, criterion, feature_map="none")
    expected = np.zeros((7, 6))
    for pair in itertools.combinations(range(6), 2):
        own = np.isin(y, pair)
        lead = model.fit(X[own], y[own]).decision_function(queries)
        expected[:, pair] += (1 + np.outer(lead, [-1, 1])) / 2 / 5
    assert np.allclose(model.fit(X, y).decision_function(queries), expected)
