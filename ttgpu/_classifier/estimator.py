"""The scikit-learn estimator."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from array_api_compat import is_dask_array
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from tqdm.auto import tqdm

from .._backend.api import warn
from .._backend.arrays import Matrix, entries_of
from .._backend.checks import check_choice, check_count, check_number
from .._backend.costs import cheaper
from .._backend.gpu import cuda
from .._backend.place import Place
from .._backend.random import Seed, generator
from .._backend.threads import parallel_map
from .._transforms.sketch import SRHT, checked_sketch
from .blocks import first_samples, leading_directions, padded, side_by_side, unit_rows
from .criteria import CRITERIA
from .features import FEW_FEATURES, NystroemMap, UsedFeatures, validated
from .model import Model, Recipe

_INPUT = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class TensorLSClassifier(ClassifierMixin, BaseEstimator):
    """Classify a sample f by fitting f ⊗ ⋯ ⊗ f with one mode for each class.

    The method of Piccinini and Simoncini. Samples are compared by direction, so it suits
    high-dimensional data such as documents and images. For tables, see `feature_map`.

    Parameters
    ----------
    n_terms
        ℓ, the number of terms that each class's columns are cut into.
    samples_per_class
        The number of columns that stand for a class.
    criterion
        "energy", "marginal" or "rank_one" score the tensor solution. "subspace", "lstsq" and
        "svd" need none.
    summary
        "svd" takes weighted singular vectors of all of a class's samples. "first" takes its first
        samples, scaled as in the paper.
    damp
        The weight of ‖X‖ in each problem. The paper has 0.
    maxiter
        The LSQR steps for each query. With summary="svd" and no sketch none are needed: the
        normal equations are diagonal, and are solved exactly.
    max_modes
        Up to this many classes share one problem. More classes meet in pairs.
    feature_map
        "nystroem" standardises the features and maps them to Gaussian similarities. "auto" does so
        for up to 200 features, if cross-validation on the training samples shows it to be clearly
        better, and never with summary="first" or a sketch. Or "none".
    sketch
        None, "srht" or an `SRHT` object.
    device
        None or "cpu", "cuda", "cuda:N", "auto". Labels and scores come back as NumPy arrays.
    seed
        Fixes the sketch.
    progress
        Shows a progress bar while predicting.

    Attributes
    ----------
    classes_
        The labels, in the order of the columns of `decision_function`.
    feature_map_
        "nystroem" or "none": what the fit has used.

    Examples
    --------
    >>> import ttgpu
    >>> from sklearn.datasets import load_digits
    >>> images, digits = load_digits(n_class=3, return_X_y=True)
    >>> ttgpu.TensorLSClassifier().fit(images[3:], digits[3:]).predict(images[:3])
    array([0, 1, 2])
    """

    def __init__(
        self,
        n_terms: int = 6,
        samples_per_class: int = 60,
        criterion: str = "energy",
        *,
        summary: str = "svd",
        damp: float = 3.0,
        maxiter: int = 10,
        max_modes: int = 3,
        feature_map: str = "auto",
        sketch: str | SRHT | None = None,
        device: str | None = None,
        seed: Seed = None,
        progress: bool = False,
    ) -> None:
        self.n_terms = n_terms
        self.samples_per_class = samples_per_class
        self.criterion = criterion
        self.summary = summary
        self.damp = damp
        self.maxiter = maxiter
        self.max_modes = max_modes
        self.feature_map = feature_map
        self.sketch = sketch
        self.device = device
        self.seed = seed
        self.progress = progress

    def fit(self, X: Any, y: Any) -> "TensorLSClassifier":
        """Prepare the operator from samples X, one a row, and their labels y."""
        self._check_parameters()
        X, y = validate_data(self, _off_gpu(X), _off_gpu(y), **_INPUT)
        check_classification_targets(y)
        self.classes_, indices = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class, but a classifier needs at least two.")
        self.feature_map_ = self._chosen_map(X, indices)
        self._map: Callable[[Matrix], Matrix] | None = None
        if self.feature_map_ == "nystroem":
            self._map = NystroemMap(X)
        elif UsedFeatures.pays(X) and self.sketch is None:
            self._map = UsedFeatures(X)
        X = self._mapped(X)
        summarise, is_lifted = first_samples, False
        if self.summary == "svd":
            summarise, is_lifted = leading_directions, bool(X.min() < 0)
            is_lifted &= self.feature_map_ == "none"  # Similarities have no sign to lose.
            X = unit_rows(X, lift=is_lifted)
        classes = range(len(self.classes_))
        blocks = [summarise(X[indices == k], self.samples_per_class) for k in classes]
        widest = max(block.shape[1] for block in blocks)
        terms = min(self.n_terms, widest)
        blocks = [padded(block, terms * -(-widest // terms)) for block in blocks]
        self._recipe = Recipe(
            columns=side_by_side(blocks),
            classes=len(blocks),
            terms=terms,
            is_lifted=is_lifted,
            criterion=self.criterion,
            damp=float(self.damp),
            steps=None if self.summary == "svd" and self.sketch is None else self.maxiter,
            max_modes=self.max_modes,
            sketch=checked_sketch(self.sketch),
            seed=int(generator(self.seed).integers(2**63)) if self.sketch is not None else 0,
        )
        self._models: dict[Place, Model] = {}
        self._prepared(X[:1])
        return self

    def decision_function(self, X: Any) -> Any:
        """The score of each class, (samples, classes); for two classes, second minus first.

        A Dask array gives a Dask array, to be computed block by block.
        """
        check_is_fitted(self)
        if is_dask_array(X):
            width = None if len(self.classes_) == 2 else len(self.classes_)
            return map_rows(self, "decision_function", X, self._recipe.columns.dtype, width)
        scores = self._scores(validate_data(self, _off_gpu(X), reset=False, **_INPUT))
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Any:
        """The label with the highest score. A Dask array gives a Dask array."""
        check_is_fitted(self)
        if is_dask_array(X):
            return map_rows(self, "predict", X, self.classes_.dtype, None)
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    def _chosen_map(self, X: Matrix, classes: np.ndarray) -> str:
        if self.feature_map != "auto":
            return self.feature_map
        if self.summary != "svd" or self.sketch is not None or X.shape[1] > FEW_FEATURES:
            return "none"

        def model(name: str) -> TensorLSClassifier:
            return clone(self).set_params(feature_map=name, device=None, progress=False)

        if (found := validated(model, X, classes)) is None:
            return "none"
        if found.accuracy < found.of_majority:
            warn(
                f"In cross-validation the classifier got {found.accuracy:.1%} of the training "
                f"samples right, and always naming the largest class gets {found.of_majority:.1%}. "
                "It weighs all classes alike, whatever their size, and may not suit this data.",
                UserWarning,
            )
        return found.feature_map

    def _mapped(self, samples: Matrix) -> Matrix:
        return samples if self._map is None else self._map(samples)

    def _scores(self, queries: Matrix) -> np.ndarray:
        model, count = self._prepared(queries), queries.shape[0]
        with tqdm(total=count, desc="ttgpu", unit="query", disable=not self.progress) as bar:

            def score(start: int) -> np.ndarray:
                scores = model.scores(self._mapped(queries[start : start + model.batch]))
                bar.update(len(scores))
                return scores

            starts = range(0, count, model.batch)
            return np.concatenate(
                parallel_map(score, starts) if model.is_on_host else [*map(score, starts)]
            )

    def _prepared(self, queries: Matrix) -> Model:
        """The model in the place where these queries are to be scored."""
        if not self._models:
            self._home = Place.common([self._recipe.columns], self.device)
        place = self._home
        if self.device == "auto" and place.is_cuda:
            held = {place.host(): entries_of(queries).nbytes}
            place = cheaper(place, self._recipe.work(queries), held)
        if place not in self._models:
            self._models[place] = Model(self._recipe, place)
        return self._models[place]

    def _check_parameters(self) -> None:
        for name, least in (
            ("n_terms", 1),
            ("samples_per_class", 1),
            ("maxiter", 1),
            ("max_modes", 2),
        ):
            check_count(name, getattr(self, name), least)
        check_choice("criterion", self.criterion, CRITERIA)
        check_choice("summary", self.summary, ("svd", "first"))
        check_choice("feature_map", self.feature_map, ("auto", "none", "nystroem"))
        check_number("damp", self.damp)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if state.pop("_home", None):
            state["_models"] = {}  # Device memory does not travel. It is prepared again on use.
        return state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _off_gpu(array: Any) -> Any:
    """scikit-learn checks its input on the host."""
    return cuda.to_host(array) if cuda.owns(array) or cuda.owns_sparse(array) else array


def map_rows(estimator: Any, method: str, samples: Any, dtype: Any, width: int | None) -> Any:
    """`estimator.method` on each block of rows. The result has `width` columns, or is a vector."""
    import dask

    if samples.ndim != 2 or samples.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has shape {samples.shape}, but the classifier expects samples as rows of "
            f"{estimator.n_features_in_} features."
        )
    samples = samples.rechunk({1: -1})
    shared = dask.delayed(estimator, pure=False, traverse=False)  # Sent once, not with each task.
    shape = {"drop_axis": 1} if width is None else {"chunks": (samples.chunks[0], (width,))}
    empty = np.empty((0,) if width is None else (0, width), dtype)
    call = functools.partial(_call, method=method, empty=empty)
    return samples.map_blocks(call, shared, meta=empty, **shape)


def _call(block: Any, estimator: Any, method: str, empty: np.ndarray) -> np.ndarray:
    return getattr(estimator, method)(block) if block.shape[0] else empty
