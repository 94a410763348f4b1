"""Problems that can be assembled, with random weights, samples, penalties, damping and starts."""

import functools

import numpy as np
import scipy.sparse as sp

import ttgpu

from .operators import (
    Drawn,
    Recipe,
    full,
    in_double,
    normal,
    pick,
    random_train,
    with_structural_zeros,
)
from .reference import Dense, Offset, Question

DTYPES = (*[np.float64] * 3, np.complex128, np.float32, np.complex64)
WEIGHTS = (*[""] * 6, "dense", "zeros", "huge", "rank one", "nearly rank one", "broadcast")
WEIGHTS += ("train", "mask", "masked slice")


def small(rng) -> list[Question]:
    d = int(rng.integers(1, 6))
    columns = [
        int(rng.integers(1 + (rng.random() > 0.2), [0, 25, 11, 6, 4, 4][d])) for _ in range(d)
    ]
    form = pick(rng, "square", "square", "tall", "wide", "mixed")
    changes = {"square": [0], "wide": [0, -1, -2], "mixed": [-1, 0, 1]}
    more = (changes.get(form, [0, 1, 2, 3 * m if d < 3 else 1]) for m in columns)
    return _of_shape(rng, [max(m + pick(rng, *by), 1) for m, by in zip(columns, more)], columns)


def medium(rng) -> list[Question]:
    """Large enough for the plan to start with an iterative method."""
    d, columns = int(rng.integers(2, 5)), [1]
    while not 900 <= np.prod(columns) <= 1300:
        columns = [max(int(1100 ** (1 / d) * rng.lognormal(0, 0.5)), 2) for _ in range(d)]
    rows, j = list(columns), rng.integers(d)
    rows[j] += pick(rng, 0, 0, 1, -1) * (1 + columns[j] // 4)
    return _of_shape(rng, rows, columns)[:2]


def tall(rng) -> list[Question]:
    d, dtype = pick(rng, 1, 2, 2, 2, 3), pick(rng, *DTYPES)
    columns = [int(rng.integers(2, [0, 9, 7, 4][d])) for _ in range(d)]
    return _questions(rng, with_structural_zeros(rng, columns, dtype), dtype, "structural zeros")


def regression(rng) -> list[Question]:
    """Fits with an intercept, predictors in mixed units, an offset in F and a tiny damping. The
    offset is up to 1e9 times the signal, or 1e4 times in single precision."""
    d, dtype = pick(rng, 1, 2, 2, 2, 3), pick(rng, *DTYPES)
    is_single, is_large = np.finfo(dtype).bits == 32, rng.random() < 0.04
    most = [0, 12, 7, 4][d] if not is_large else [0, 200, 26, 9][d]
    columns = [int(rng.integers(3 * most // 4 if is_large else 2, most)) for _ in range(d)]
    rows = [m + pick(rng, 1, m, m if is_large else 4 * m) for m in columns]
    span, is_repeated = pick(rng, 0, 0, 3, 10) // (2 if is_single else 1), rng.random() < 0.3
    units = [2.0 ** rng.integers(-span, span + 1, m) for m in columns]
    terms = [
        [normal(rng, size, dtype) for size in zip(rows, columns)] for _ in range(pick(rng, 1, 2, 3))
    ]
    for i, term in enumerate(terms):
        for j, factor in enumerate(term):
            factor[:, 0] = i == 0 or j > 0  # X[0, ..., 0] is the intercept.
            if is_repeated and j == 0 and columns[0] > 2:
                factor[:, -1] = factor[:, 1]
            factor[:, 1:] *= units[j][1:].astype(np.finfo(dtype).dtype)
    if (
        cancels := len(terms) == 2 and min(columns) > 2 and rng.random() < 0.3
    ):  # on the last entry of X
        for j, (first, second) in enumerate(zip(*terms)):
            second[:, -1] = first[:, -1] * (1 if j else -1)
    matrix = Drawn(terms, [list(map(in_double, term)) for term in terms]).matrix
    lengths = np.linalg.norm(matrix, axis=0)
    signal = matrix @ (normal(rng, len(lengths), dtype) / np.where(lengths > 0, lengths, 1))
    signal = signal / (signal.std() or 1) + pick(rng, 0, 1e-6, 0.01, 1) * rng.standard_normal(
        len(signal)
    )
    offset = pick(rng, 0, 1e2, 1e4) if is_single else pick(rng, 0, 1e3, 1e6, 1e9)
    F = _rounded(offset + signal, dtype).reshape(rows)
    weights, options = _weights(
        rng, kind := pick(rng, "", "", "", "dense", "zeros", "broadcast"), rows
    )
    if damp := pick(rng, 0, 0, 1e-12, 1e-9, 1e-6, 1e-3):
        options["damp"] = damp
    roots = np.sqrt(weights).ravel()
    reference = Offset(roots[:, None] * matrix, roots * in_double(F).ravel(), damp, offset * roots)
    label = (
        f"{len(terms)} terms of {rows} x {columns}, {np.dtype(dtype)}, offset {offset:g}, units "
    )
    label += f"2^{span}, {'repeat, ' * is_repeated}{'cancelling, ' * cancels}"
    label += f"weights {kind or None}, damp {damp}"
    return [Question(terms, [F], options, [reference], label)]


def _of_shape(rng, rows, columns):
    dtype = pick(rng, *DTYPES)
    recipe = Recipe.random(rng, rows == columns, dtype)
    drawn = recipe.draw(rng, rows, columns, int(rng.integers(1, 7)), dtype)
    return _questions(rng, drawn, dtype, str(recipe))


def _questions(rng, drawn: Drawn, dtype, label: str):
    """An operator object is asked several, since it caches what earlier solves have found."""
    form = pick(rng, "list", "list", "list", "list", "sum", "train")
    label += f", {len(drawn.dense)} terms of {[a.shape for a in drawn.dense[0]]} as a {form}"
    if form == "train":
        drawn = drawn.as_train_matrix(dtype)
    if form == "sum":
        drawn = Drawn(ttgpu.KroneckerSum(drawn.terms), drawn.dense)
    count = {"list": 1, "sum": 5, "train": pick(rng, 1, 1, 1, 5)}[form]
    return [_question(rng, drawn, dtype, f"{label}, {np.dtype(dtype)}") for _ in range(count)]


def _question(rng, drawn: Drawn, dtype, label: str) -> Question:
    (rows, columns), matrix = zip(*(a.shape for a in drawn.dense[0])), drawn.matrix
    own = pick(rng, *DTYPES) if rng.random() < 0.15 else dtype
    count, kind = pick(rng, *[1] * 8, 2, 4), pick(rng, *WEIGHTS)
    given, dense = map(list, zip(*(_rhs(rng, matrix, rows, columns, own) for _ in range(count))))
    weights, options = _weights(rng, kind, rows)
    if "mask" in kind:
        given = [np.ma.array(np.asarray(F), mask=weights == 0) for F in given]
        dense = [in_double(F.data) for F in given]
    if count == 1 and rng.random() < 0.12:
        given, seen, dense, weights, options = _samples(rng, dense[0], matrix.shape[1], own)
        matrix, kind = matrix[seen], "samples"

    roots, unit = np.sqrt(weights).ravel(), 2.0 ** np.round(np.log2(abs(matrix).max() or 1))
    penalties = [_penalty(rng, columns, unit, dtype) for _ in range(pick(rng, 0, 0, 0, 0, 1, 2))]
    parts = [roots[:, None] * matrix, *(penalty.matrix for penalty in penalties)]
    if penalties:
        options["penalties"] = [penalty.terms for penalty in penalties]
    if damp := pick(rng, 1e-9, 1e-6, 1e-3, 0.1, 1, 1e3) * (rng.random() < 0.3):
        options["damp"] = damp * unit
        parts.append(damp * unit * np.eye(matrix.shape[1]))
    if count == 1 and rng.random() < 0.2:
        starts = normal(rng, columns, own), random_train(rng, columns, own, 2)
        options["x0"] = pick(rng, 1.0, 1e4) * pick(rng, *starts)

    whole = np.vstack(parts)
    references = [
        Dense(whole, np.pad(roots * F.ravel(), (0, len(whole) - len(roots)))) for F in dense
    ]
    label += f", F {np.dtype(own)}, weights {kind or None}, {len(penalties)} penalties, damp {damp}"
    return Question(drawn.terms, given, options, references, label + ", x0" * ("x0" in options))


def _rhs(rng, matrix, rows, columns, dtype):
    """As it is given, and as an array in double precision."""
    kind = pick(rng, *2 * ["dense", "dense", "train", "train", "image", "low", "noisy", "ones"], 0)
    if kind == "train":
        return (train := random_train(rng, rows, dtype, pick(rng, 1, 2, 3))), full(train)
    F = normal(rng, rows, dtype) if kind == "dense" else np.full(rows, kind == "ones", dtype)
    if kind in ("image", "low", "noisy"):
        x = (
            full(random_train(rng, columns, dtype, 1))
            if kind == "low"
            else normal(rng, columns, dtype)
        )
        F = (matrix @ x.ravel()).reshape(rows)
        F = _rounded(F + 1e-3 * (kind == "noisy") * abs(F).mean() * normal(rng, rows, dtype), dtype)
    return F, in_double(F)


def _rounded(array, dtype):
    return array.astype(np.result_type(dtype, np.complex64) if np.iscomplexobj(array) else dtype)


def _weights(rng, kind: str, rows):
    """For every entry, and the options that give them."""
    weights, given = np.ones(rows), None
    if kind == "dense":
        weights = given = rng.random(rows) + 0.1
    elif kind == "huge":
        weights = given = 10 ** (pick(rng, 4, 7) * rng.uniform(-1, 1, rows))
    elif kind in ("zeros", "mask"):
        weights = 1.0 * (rng.random(rows) > pick(rng, 0.1, 0.3, 0.7))
        weights.flat[0], given = 1, weights if kind == "zeros" else None
    elif kind == "masked slice" and rows[0] > 1:
        weights[rng.integers(rows[0])] = 0
    elif kind == "broadcast":
        given = 10 ** rng.uniform(-2, 2, [pick(rng, 1, n) for n in rows])
        weights = weights * given
    elif kind == "train":
        given = ttgpu.TensorTrain(map(abs, random_train(rng, rows, float, 2).cores))
        weights = full(given)
    elif "rank one" in kind:
        vectors = [10 ** (pick(rng, 1, 4) * rng.uniform(-1, 1, n)) for n in rows]
        for vector in vectors:
            vector[1:] *= rng.random(len(vector) - 1) > 0.1
        weights = given = functools.reduce(np.multiply.outer, vectors).copy()
        if kind == "nearly rank one" and weights.size > 1:
            weights.flat[rng.integers(1, weights.size)] *= pick(rng, 0, 2, 1e3)
        elif rng.random() < 0.5:
            given = ttgpu.TensorTrain.rank_one(vectors)
    return weights, {} if given is None else {"weights": given}


def _samples(rng, F, unknowns: int, dtype):
    count = int(pick(rng, 0.7, 1.5, 4) * min(max(F.size, unknowns), 3 * unknowns)) + 1
    seen = rng.integers(F.size, size=count)
    values = _rounded(F.ravel()[seen] + pick(rng, 0, 0.1) * rng.standard_normal(count), dtype)
    samples = ttgpu.Samples(values, np.stack(np.unravel_index(seen, F.shape), axis=1), F.shape)
    weights, options = np.ones(count), {}
    if rng.random() < 0.5:
        weights = options["weights"] = 10 ** rng.uniform(-2, 2, count)
        weights[1:] *= rng.random(count - 1) > 0.1
    return [samples], seen, [in_double(values)], weights, options


def _penalty(rng, columns, unit: float, dtype) -> Drawn:
    j = rng.integers(len(columns))
    if rng.random() < 0.4 or columns[j] == 1:
        rows = [pick(rng, m, max(m - 1, 1), 1) for m in columns]
        return Recipe().draw(rng, rows, columns, pick(rng, 1, 2), dtype)
    dense, given = [np.eye(m) for m in columns], [None] * len(columns)
    dense[j] = unit * pick(rng, 1, 1, 2.0**-7, 2.0**-16, 2.0**10) * np.diff(dense[j], axis=0)
    given[j] = pick(rng, np.array, sp.csr_array)(dense[j].astype(np.finfo(dtype).dtype))
    return Drawn([given], [dense])
