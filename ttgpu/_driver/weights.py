"""Weights and masks, as a part of rank one, which goes into the factors, and a rest."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backend.arrays import (
    Array,
    as_array,
    densified,
    is_complex,
    is_out_of_core,
    or_one,
    reshape,
    to_host,
)
from .._backend.dense.contract import fibres_of
from .._backend.place import Place
from .._backend.scaling import norm
from .._tensors.checked import as_tensor, checked_tensor
from .._tensors.cores import Cores, contracted, ranks_of
from .._tensors.forms import Tensor, arrays_of, put_tensor
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker

_ROUNDOFF = 16  # times eps, for each mode: by how much weights may differ from their rank-one part
_MILD = 16  # the ratio of the heaviest slice to the lightest
_TAME = 1e12  # Weights within this factor of one keep one mode in the range of any precision.


@dataclass(frozen=True)
class Weights:
    """√W = roots[0] ⊗ ⋯ ⊗ roots[d-1], times `rest` entrywise unless that is None."""

    given: Tensor  # W itself
    roots: list[np.ndarray]
    rest: np.ndarray | None

    @classmethod
    def checked(
        cls, weights: Any, mask: Any, shape: tuple[int, ...], eps: float, name: str = "weights"
    ) -> "Weights":
        """One of `weights` and `mask` may be None."""
        if weights is None:
            seen = ~np.reshape(mask, shape)
            return cls(seen, *_factorised(seen, eps, name, is_masked=True))
        if mask is not None and np.ma.is_masked(weights):
            weights = np.where(weights.mask, np.nan, weights.data)
        given = _as_tensor(weights, shape, name)
        if any(map(is_complex, arrays_of(given))):
            raise TypeError(f"{name} must be real.")
        if isinstance(given, list) and (mask is not None or max(ranks_of(given)) > 1):
            general = "Weights of rank above one are made dense, which"
            place = Place.of(given[0])
            place.require(4 * math.prod(shape), general, "Use weights of rank one")
            given = contracted(put_tensor(given, place.as_double() if eps < place.eps else place))
            # Where an entry should be zero, contracting the cores leaves roundoff of either sign.
            xp = Place.of(given).xp
            largest = xp.max(xp.where(xp.isfinite(given), abs(given), 0.0))
            given = xp.where(abs(given) < _ROUNDOFF * eps * largest, 0.0, given)
        if isinstance(given, list):
            return cls(given, list(map(np.sqrt, _vectors_of(given, name))), None)
        if mask is not None:
            place = Place.of(given)
            given = place.xp.where(place.upload(np.reshape(mask, shape)), 0, place.put(given))
        return cls(
            given,
            *_factorised(np.ascontiguousarray(to_host(given), float), eps, name, mask is not None),
        )

    @property
    def count(self) -> int:
        """Of those that are not zero."""
        if self.rest is None:
            return math.prod(int(np.count_nonzero(own)) for own in self.roots)
        return int(np.count_nonzero(to_host(self.given)))

    def times(self, rhs: Tensor, place: Place) -> Tensor:
        """√W F. Where a weight is zero, F may hold anything, NaN too."""
        rhs, xp = put_tensor(rhs, place), place.xp

        def scaled(array: Array, roots: np.ndarray) -> Array:
            with np.errstate(invalid="ignore"):
                product = array * place.put(roots)
            is_finite = norm(product, strict=False) < math.inf
            return product if is_finite else xp.where(place.upload(roots != 0), product, 0)

        if isinstance(rhs, list):
            rhs = [scaled(core, roots[:, None]) for core, roots in zip(rhs, self.roots)]
            return rhs if self.rest is None else scaled(TensorTrain(rhs).full(), self.rest)
        # Constant roots are one number, so that their product need not be of F's size.
        roots = _outer([own[:1] if (own == own[0]).all() else own for own in self.roots])
        if self.rest is None:
            return scaled(rhs, roots)
        weighted = scaled(rhs, self.rest if roots.all() else self.rest * (roots != 0))
        weighted *= place.put(roots)
        return weighted


def unmasked(tensor: Any) -> tuple[Any, np.ndarray | None]:
    """Its data, and its mask if any entry is masked. What lies under the mask gets no weight."""
    return (tensor.data, np.ma.getmaskarray(tensor)) if np.ma.is_masked(tensor) else (tensor, None)


def unknown_entries(value: Any, shape: tuple[int, ...]) -> np.ndarray | bool:
    """Where a dense array of this shape is masked or not finite."""
    if isinstance(value, TensorTrain | Tucker) or tuple(getattr(value, "shape", ())) != shape:
        return False
    filled, mask = unmasked(value)
    return ~np.isfinite(densified(to_host(as_array(filled, "weights")))) | (
        mask is not None and mask
    )


def _as_tensor(weights: Any, shape: tuple[int, ...], name: str) -> Tensor:
    tensor = as_tensor(weights, name, len(shape))
    if tuple(tensor.shape) == ():
        tensor = reshape(tensor, *[1] * len(shape))
    is_array = not isinstance(tensor, TensorTrain) and len(tensor.shape) == len(shape)
    if is_array and all(own in (1, size) for own, size in zip(tensor.shape, shape)):
        own: Array = checked_tensor(tensor, name, tuple(tensor.shape), "rows")
        own = to_host(own) if is_out_of_core(own) else own
        if sum(size > 1 for size in own.shape) > 1 or tuple(own.shape) == shape:
            return Place.of(own).xp.broadcast_to(own, shape)
        # The weights of one mode need no dense tensor.
        place, mode = Place.of(own), int(np.argmax(own.shape))
        cores = [place.ones(1, size, 1) for size in shape]
        return [*cores[:mode], cores[mode] * reshape(place.put(own), 1, -1, 1), *cores[mode + 1 :]]
    return checked_tensor(tensor, name, shape, "rows")


def _vectors_of(cores: Cores, name: str) -> list[np.ndarray]:
    """Of a train of rank one, whose cores may have either sign."""
    vectors = [to_host(core).astype(float).ravel() for core in cores]
    signs = [-1 if vector.max() <= 0 else 1 for vector in vectors]
    for vector, sign in zip(vectors, signs):
        _check(vector * sign, name, is_masked=False)
    _check(np.array(math.prod(signs)), name, is_masked=False)
    return list(map(abs, vectors))


def _factorised(
    weights: np.ndarray, eps: float, name: str, is_masked: bool
) -> tuple[list[np.ndarray], np.ndarray | None]:
    """The roots of the rank-one tensor with the same mean in every slice, and of the rest."""
    largest, d = _check(weights, name, is_masked), weights.ndim
    if not largest:
        return [np.zeros(size) for size in weights.shape], None
    if not 1 / _TAME < largest < _TAME:
        roots, rest = _factorised(weights / largest, eps, name, is_masked)
        return [own * largest ** (0.5 / d) for own in roots], rest
    sums = [_sums_of_slices(weights, j) for j in range(d)]
    mean, slices = sums[0].sum() / weights.size, [own / own.mean() for own in sums]
    slack = _ROUNDOFF * d * eps
    sample = tuple(slice(None, None, size // 4 + 1) for size in weights.shape)
    model = mean * _outer([own[at] for own, at in zip(slices, sample)])
    if is_general := bool(np.any(abs(weights[sample] - model) > 2 * slack * model)):
        # Slices that differ little are not worth factors that are no longer identities.
        slices = [own if own.max() > _MILD * own.min() else np.ones_like(own) for own in slices]
    rest = weights * (1 / mean)  # All else is in place, since fresh memory costs more than a pass.
    for j, own in enumerate(slices):
        if (own != 1).any():
            rest /= or_one(own).reshape(-1, *[1] * (d - j - 1))
    for j, own in enumerate(slices):
        rest[(slice(None),) * j + (own == 0,)] = 1
    is_all = not is_general and max(rest.max() - 1, 1 - rest.min()) <= slack
    roots = [np.sqrt(own if j else mean * own) for j, own in enumerate(slices)]
    return roots, None if is_all else np.sqrt(rest, out=rest)


def _sums_of_slices(tensor: np.ndarray, mode: int) -> np.ndarray:
    """Equal slices get equal sums, which BLAS does not promise."""
    return np.einsum("anb->n", fibres_of(tensor, mode), dtype=float)


def _check(weights: np.ndarray, name: str, is_masked: bool) -> float:
    """Returns the largest."""
    least, largest = float(weights.min()), float(weights.max())
    if not (math.isfinite(least) and math.isfinite(largest)):
        raise ValueError(
            f"{name} holds NaN or infinity where the data are not masked. Give a missing entry the "
            "weight 0, or mask it in the data, as np.ma.masked_invalid does."
        )
    if least < 0:
        raise ValueError(f"{name} has negative entries. Each weight must be zero or more.")
    if not largest and name == "weights":  # A penalty may be switched off.
        which = "Every entry of F is masked or has weight 0" if is_masked else "Every weight is 0"
        raise ValueError(f"{which}, so there is nothing to fit.")
    return largest


def _outer(vectors: list[np.ndarray]) -> np.ndarray:
    return functools.reduce(np.multiply.outer, vectors[1:], vectors[0].copy())
