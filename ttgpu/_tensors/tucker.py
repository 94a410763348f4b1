"""Tucker tensors, their sums and the truncated HOSVD."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._backend.api import public
from .._backend.arrays import Array, adjoint, as_array, concat, is_out_of_core, total
from .._backend.dense.contract import (
    fibres_of,
    mode_product,
    multilinear_product,
    unfold,
    with_mode,
)
from .._backend.dense.linalg import qr, triangle
from .._backend.foreign import pytorch
from .._backend.place import Place
from .._backend.scaling import exp2, log_norm, shifted
from .arguments import adopted, as_numpy
from .cores import Cores, contracted, rescaled, tamed, tamed_cores
from .forms import as_cores
from .train import TensorTrain
from .truncation import Accuracy, decomposed, leading_basis


@public
class Tucker:
    """The tensor core ×₁ factors[0] ⋯ ×_d factors[d-1].

    Parameters
    ----------
    core
        A dense array shaped (p₁, …, p_d).
    factors
        One matrix for each mode, shaped (n_j, p_j).
    copy
        With False, the tensor may share memory with its arguments.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> x = ttgpu.Tucker(np.ones((2, 2)), [np.ones((5, 2)), np.ones((7, 2))])
    >>> x.shape, float(x.full()[0, 0])
    ((5, 7), 4.0)
    """

    def __init__(self, core: Any, factors: Iterable[Any], *, copy: bool = True) -> None:
        core = as_array(core, "core")
        matrices = [as_array(factor, f"factors[{j}]") for j, factor in enumerate(factors)]
        if core.ndim == 0 or core.ndim != len(matrices):
            raise ValueError(f"core has {core.ndim} modes, but there are {len(matrices)} factors.")
        for j, (size, matrix) in enumerate(zip(core.shape, matrices)):
            if matrix.ndim != 2 or matrix.shape[1] != size or 0 in matrix.shape:
                raise ValueError(
                    f"factors[{j}] has shape {tuple(matrix.shape)}, but mode {j} of core needs a "
                    f"non-empty matrix with {size} columns."
                )
        self._core, *self._factors = adopted([core, *matrices], copy)

    @property
    def core(self) -> Array:
        return self._core

    @property
    def factors(self) -> list[Array]:
        return list(self._factors)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(factor.shape[0]) for factor in self._factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return tuple(map(int, self._core.shape))

    @property
    def dtype(self) -> Any:
        return self._core.dtype

    def to(self, device: str) -> "Tucker":
        """A copy on `device`. `to("cpu")` has NumPy arrays."""
        place = Place.common([self._core, *self._factors], device)
        return Tucker(place.put(self._core), map(place.put, self._factors))

    def full(self) -> Array:
        """The dense array. Raises MemoryError at once if it would not fit."""
        place = Place.common([self._core, *self._factors])
        place.require(2 * math.prod(self.shape), "The dense tensor", "Keep it in Tucker format")
        with place.scope():
            (core, *factors), exponent = self._tamed(place)
            return shifted(multilinear_product(core, factors), exponent)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return as_numpy(self, dtype, copy)

    def norm(self) -> Any:
        """The Frobenius norm, from the core once the factors are orthonormal."""
        if any(map(pytorch.has_graph, [self._core, *self._factors])):
            return TensorTrain(train_of(self), copy=False).norm()
        place = Place.common([self._core, *self._factors])
        with place.scope():
            (core, *factors), exponent = self._tamed(place)
            return exp2(log_norm(multilinear_product(core, [*map(triangle, factors)])) + exponent)

    def _tamed(self, place: Place) -> tuple[list[Array], int]:
        return tamed_cores([place.put(array) for array in (self._core, *self._factors)])

    def __repr__(self) -> str:
        place = Place.of(self._core)
        return f"Tucker(shape={self.shape}, ranks={self.ranks}, {place.precision}, {place.name})"


def train_of(tucker: Tucker, name: str = "The Tucker tensor") -> Cores:
    """The same tensor as a train."""
    core, exponent = tamed(Place.of(tucker.core).put(tucker.core), name)
    small = as_cores(core) if pytorch.has_graph(core) else decomposed(core, Accuracy(0.0))
    small = rescaled(small, exponent)
    # A factor out of core multiplies lazily, which only its own matmul does.
    return [factor @ core for factor, core in zip(tucker.factors, small)]


def in_double(tucker: Tucker) -> Tucker:
    """So that making a train of it rounds nothing that a solve in double precision would see."""
    put = Place.of(tucker.core).as_double().put
    factors = (factor if is_out_of_core(factor) else put(factor) for factor in tucker.factors)
    return Tucker(put(tucker.core), factors, copy=False)


def tucker_of(cores: Cores) -> Tucker:
    """The same tensor in Tucker format, with orthonormal factors."""
    factors = [leading_basis(unfold(core), 0.0, None) for core in cores]
    small = [mode_product(adjoint(factor), core) for factor, core in zip(factors, cores)]
    return Tucker(contracted(small), factors, copy=False)


def round_tuckers(summands: list[Tucker], accuracy: Accuracy) -> Tucker:
    """The sum with orthonormal factors, cut by the sequentially truncated HOSVD.

    The sum has the concatenated factors and a block-diagonal core. Each block is carried into
    the orthonormal basis by itself, so the zeros between blocks are never stored.
    """
    bases, blocks = [], []
    for factors in zip(*(summand.factors for summand in summands)):
        basis, upper = qr(concat(list(factors), axis=1))
        edges = [0, *itertools.accumulate(factor.shape[1] for factor in factors)]
        bases.append(basis)
        blocks.append([upper[:, start:stop] for start, stop in itertools.pairwise(edges)])
    Place.of(bases[0]).require(
        4 * math.prod(basis.shape[1] for basis in bases),
        "The core of a Tucker sum",
        "Set max_rank, or use format='tt'",
    )
    parts = (multilinear_product(s.core, list(block)) for s, block in zip(summands, zip(*blocks)))
    core = total(parts)
    share = accuracy.share(len(bases), core)
    for mode in range(len(bases)):
        fibres = fibres_of(core, mode)
        leading = leading_basis(unfold(fibres), share, accuracy.max_rank)
        core = with_mode(core, mode, mode_product(adjoint(leading), fibres))
        bases[mode] = bases[mode] @ leading
    return Tucker(core, bases, copy=False)
