"""L(X) ≈ F, and the true norms of its residuals, by the cheapest way that is accurate."""

import itertools
import math
from collections.abc import Callable
from weakref import WeakValueDictionary

from .._backend.arrays import Array, adjoint, inner, real, reshape, squared_norm, to_host
from .._backend.caching import cached_property
from .._backend.forecast import bounded
from .._backend.random import fixed_noise
from .._backend.scaling import exp2, norm
from .._operators.normal import Normal
from .._operators.operator import Operator
from .._tensors.cores import (
    Cores,
    flattened,
    full_ranks,
    interfaces,
    left_orthogonalised,
    ranks_of,
    tall,
)
from .._tensors.forms import Tensor, as_cores, as_row
from .._tensors.sums import (
    assembled,
    distance_from_orthogonal,
    minus_orthogonal,
)
from .._tensors.truncation import Accuracy, decomposed
from .sparse_residual import MatrixResidual, TrainResidual

LARGEST_DENSE = 2**25  # entries
QUICK = 1e7  # multiplications, for which ‖Lᴴr‖ is not worth putting off
_HOLDING = 100  # of them are as dear as an entry of the dense tensors that must be held meanwhile
_ABOVE_ROUNDOFF = 100
_CHEAP, _CHEAP_ON_DEVICE = 16, 48  # ranks of LᴴF, up to which a probe saves nothing
_QR_SLOWDOWN = 8  # of a multiplication in a QR, beside one in a matrix product


class RightHandSide:
    """F in the form that it came in. The other form is built only for a solver that asks."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.is_dense = not isinstance(tensor, list)

    @cached_property
    def cores(self) -> Cores:
        """Left-orthogonal."""
        if self.is_dense:
            return decomposed(self.tensor, Accuracy(0.0))
        return left_orthogonalised(self.tensor)

    @cached_property
    def row(self) -> Array:
        return as_row(self.tensor)

    @cached_property
    def norm(self) -> float:
        return norm(self.tensor if self.is_dense else self.cores[-1])


class Equation:
    def __init__(self, operator: Operator, rhs: RightHandSide) -> None:
        self.operator, self.rhs = operator, rhs
        self.zero = Residual(operator, rhs, None, None)
        self._residuals: WeakValueDictionary[int, Residual] = WeakValueDictionary()

    @property
    def image(self) -> Array:
        """LᴴF, as a row."""
        return self.zero.gradient

    @cached_property
    def is_trivial(self) -> bool:
        """Whether LᴴF is zero. One random entry of it usually shows that it is not."""
        place = self.operator.place
        cheap = _CHEAP if place.is_host else _CHEAP_ON_DEVICE
        if not self.rhs.is_dense and self.operator.rank * max(ranks_of(self.rhs.tensor)) > cheap:
            image = assembled(self.operator.apply_train(self._probe))
            found = list(interfaces(image, self.rhs.cores))
            steps = (b.exponent - a.exponent for a, b in itertools.pairwise(found))
            if norm(found[-1].matrix) and min(steps) > math.log2(place.eps) / 2:  # None cancels.
                return False
        if self.rhs.is_dense and self.zero.normal_work > QUICK and not self.operator.is_weighted:
            rest = self.rhs.tensor
            for core in assembled(self.operator.apply_train(self._probe)):
                rest = adjoint(tall(core)) @ reshape(rest, core.shape[0] * core.shape[1], -1)
            size = self.rhs.norm * math.sqrt(self.operator.terms * self.operator.unknowns)
            if norm(rest) > _ABOVE_ROUNDOFF * place.eps * size:
                return False
        return self.zero.normal == 0

    @property
    def _probe(self) -> Cores:
        place, columns = self.operator.place, self.operator.columns
        return [fixed_noise(place, 1, m, 1, stream=j) for j, m in enumerate(columns)]

    def residual(self, x: Tensor | None) -> "Residual":
        """A method and the certificate of its X share one."""
        if x is None:
            return self.zero
        return self._residuals.setdefault(id(x), Residual(self.operator, self.rhs, x, self.zero))

    def twin(self, y: Callable[[], Tensor], residual: "Residual") -> "Residual":
        """The residual of Y, given that it equals `residual`."""
        return _Twin(self, y, residual)


class Residual:
    """r = F − L(X). Each quantity is computed when first asked for. None stands for X = 0."""

    def __init__(
        self, operator: Operator, rhs: RightHandSide, x: Tensor | None, zero: "Residual | None"
    ) -> None:
        self._operator, self._rhs, self._x, self._zero = operator, rhs, x, zero

    @cached_property
    def norm(self) -> float:
        if self._x is None:
            return self._rhs.norm
        if self._sparse is not None:
            return self._sparse.norm
        if self._from_gram is not None:
            return self._from_gram[0]
        if self._is_dense_cheaper:
            return norm(self.row)
        images = self._operator.images_of(self._cores_with_room)
        return distance_from_orthogonal(images, self._rhs.cores)

    @cached_property
    def lower_bound(self) -> float:
        """On ‖r‖: its part along F, which for a train needs no QR."""
        if "norm" in vars(self) or not isinstance(self._x, list) or self._sparse is not None:
            return self.norm
        if self._is_dense_cheaper or self._operator.cores is None:
            return self.norm
        image, size = assembled(self._operator.apply_train(self._x)), self._rhs.norm
        *_, last = interfaces(self._rhs.cores, image)
        overlap = complex(to_host(last.matrix)[0, 0]) * exp2(last.exponent)
        return max(abs(size - overlap / size) - self._operator.place.eps**0.75 * size, 0.0)

    @cached_property
    def normal(self) -> float:
        """‖Lᴴr‖."""
        if self._sparse is not None:
            return self._sparse.normal
        if self._from_gram is not None or self._is_dense_cheaper:
            return norm(self.gradient)
        return self._operator.H.norm_of_image(self._train)

    @property
    def normal_work(self) -> float:
        """The multiplications that `normal` still needs, if it may be put off."""
        operator, is_train = self._operator, isinstance(self._x, list) and not self._rhs.is_dense
        if {"normal", "gradient"} & vars(self).keys() or operator.is_opaque:
            return 0
        if not is_train:
            return max(bounded(operator.dense_work) - _HOLDING * bounded(operator.equations), 0)
        if self._sparse is not None:
            return sum(operator.columns) * (operator.terms * max(self._ranks[1])) ** 2
        return 0 if self._is_dense_cheaper else self._train_work / _QR_SLOWDOWN * operator.rank**2

    @cached_property
    def row(self) -> Array:
        if self._x is None:
            return self._rhs.row
        return self._rhs.row - self._operator.apply_dense(as_row(self._x))

    @cached_property
    def gradient(self) -> Array:
        """Lᴴr, as a row."""
        if self._x is None and not self._rhs.is_dense:
            return flattened(assembled(self._operator.H.apply_train(self._rhs.cores)))
        if self._from_gram is not None:
            return self._from_gram[1]
        if self._is_dense_cheaper:
            return self._operator.H.apply_dense(self.row)
        return flattened(assembled(self._operator.H.apply_train(self._train)))

    @cached_property
    def _train(self) -> Cores:
        """r as a left-orthogonal train, in which F and L(X) have already cancelled."""
        if self._x is None:
            return self._rhs.cores
        difference = minus_orthogonal(
            self._operator.apply_train(self._cores_with_room), self._rhs.cores
        )
        return [*difference[:-1], -difference[-1]]

    @property
    def _cores_with_room(self) -> Cores:
        ranks, bonds = self._ranks
        sizes = [a * n * b for a, n, b in zip(ranks, self._operator.rows, bonds[1:-1])]
        self._operator.place.require(
            2 * sum(sizes) + 4 * max(sizes, default=0),
            f"A residual of rank {max(ranks)}",
            "Set max_rank, or loosen the tolerance",
        )
        return as_cores(self._x)

    @cached_property
    def _ranks(self) -> tuple[list[int], list[int]]:
        """Of r as a train, and of the sum that it is formed from."""
        operator, x = self._operator, self._x
        own = ranks_of(x) if isinstance(x, list) else full_ranks(operator.columns)
        bonds = [a + operator.rank * b for a, b in zip(ranks_of(self._rhs.tensor), own)]
        return list(map(min, bonds, full_ranks(operator.rows))), bonds

    @cached_property
    def _sparse(self) -> MatrixResidual | TrainResidual | None:
        is_sparse = self._operator.has_large_mode and not self._operator.is_opaque
        if not isinstance(self._x, list) or self._rhs.is_dense or not is_sparse:
            return None
        kind = MatrixResidual if len(self._x) == 2 else TrainResidual
        return kind(self._operator, self._rhs.tensor, self._x)

    @cached_property
    def _from_gram(self) -> tuple[float, Array] | None:
        """‖r‖ and Lᴴr from LᴴL and LᴴF, unless that is slower or cancels over three digits."""
        operator = self._operator
        if (
            self._zero is None
            or 4 * Normal(operator).work_by_blocks >= min(self._train_work, self._dense_work)
            or Normal(operator).workspace > LARGEST_DENSE
        ):
            return None
        vector, image = as_row(self._x), self._zero.gradient
        gradient = image - Normal(operator).operator.apply_dense(vector)
        total = self._rhs.norm**2
        square = total - float(real(inner(vector, image + gradient)))
        if square < 1e-3 * (total + operator.terms * float(squared_norm(vector))):
            return None
        return math.sqrt(square), gradient

    @property
    def _is_dense_cheaper(self) -> bool:
        if self._x is None:
            return self._rhs.is_dense
        return self._dense_work < self._train_work

    @cached_property
    def _dense_work(self) -> float:
        operator = self._operator
        fits = self._rhs.is_dense or operator.dense_workspace <= LARGEST_DENSE
        if not fits and self._has_dense_x:
            fits = operator.place.has_room(operator.dense_workspace * operator.place.itemsize)
        return Normal(operator).work_by_factors if fits else math.inf

    @property
    def _has_dense_x(self) -> bool:
        return not isinstance(self._x, list | None)

    @cached_property
    def _train_work(self) -> float:
        is_small = self._operator.equations <= 4 * self._operator.unknowns  # r, beside a dense X
        if self._rhs.is_dense or (is_small and self._has_dense_x):
            return math.inf
        ranks, bonds = self._ranks
        work = sum(a * n * b * b for a, n, b in zip(ranks, self._operator.rows, bonds[1:-1]))
        return _QR_SLOWDOWN * work


class _Twin(Residual):
    """The same r, in other variables. Only Lᴴr differs."""

    def __init__(self, equation: Equation, y: Callable[[], Tensor], original: Residual) -> None:
        self._operator, self._rhs, self._zero = equation.operator, equation.rhs, equation.zero
        self._y, self._original = y, original

    @cached_property
    def _x(self) -> Tensor:
        return self._y()

    @cached_property
    def norm(self) -> float:
        return self._original.norm

    @cached_property
    def row(self) -> Array:
        return self._original.row

    @cached_property
    def _train(self) -> Cores:
        return self._original._train
