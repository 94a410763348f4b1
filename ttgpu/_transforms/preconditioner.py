"""Preconditioning by a change of variables in each mode, which keeps the ranks of a train."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .._backend.arrays import Array, adjoint, conj, quotient, read, real, reshape
from .._backend.caching import cached_property
from .._backend.dense.contract import multilinear_product
from .._backend.dense.linalg import trace
from .._backend.forecast import bounded
from .._backend.place import Place
from .._backend.scaling import exp2, log2, log_norms
from .._operators.factors import dense_product_seconds
from .._operators.normal import Normal
from .._operators.objective import with_each_mode
from .._operators.operator import Operator
from .._operators.products import Product
from .._tensors.cores import Cores, absorb_left, left_orthogonalised, mirrored, tall
from .._tensors.forms import Tensor, transformed


@dataclass(frozen=True)
class Change:
    """The factors A of one mode become left @ A @ right. None is the identity, and a vector stands
    for a diagonal matrix.

    `right` has fewer columns than rows where it leaves out a kernel that all the factors share.
    """

    right: Array | None = None
    undo: Array | None = None  # a left inverse of `right`
    left: Array | None = None
    condition: float = 1.0  # of the change, not counting its diagonal scaling, which is exact
    keeps_orientation: bool = True  # whether a definite operator stays definite

    def then(self, second: "Change") -> "Change":
        return Change(
            product(self.right, second.right),
            product(second.undo, self.undo),
            product(second.left, self.left),
            self.condition * second.condition,
            self.keeps_orientation and second.keeps_orientation,
        )


def product(a: Array | None, b: Array | None) -> Array | None:
    """Of two sides of changes."""
    if a is None or b is None:
        return b if a is None else a
    return a * b if b.ndim == 1 else a[:, None] * b if a.ndim == 1 else a @ b


def _adjoint(side: Array) -> Array:
    return conj(side) if side.ndim == 1 else adjoint(side)


class Preconditioner:
    """X = Y ×₁ right₁ ⋯ ×_d right_d, and the operator that acts on Y.

    A left change weights the residual, so it keeps the solution only of a regular square system.
    """

    def __init__(self, original: Operator, changes: Sequence[Change] = ()) -> None:
        self.original = original
        self.changes = list(changes) or [Change()] * len(original.columns)
        self.weights_rows = any(change.left is not None for change in self.changes)
        self.is_trivial = not self.weights_rows and all(c.right is None for c in self.changes)

    @cached_property
    def operator(self) -> Operator:
        if self.is_trivial:
            return self.original
        sides = [(change.left, change.right) for change in self.changes]
        return with_each_mode(self.original, lambda j, mode: mode.between(*sides[j]))

    def for_operator(self, operator: Operator) -> "Preconditioner":
        """The same regular changes, in the precision of another operator."""
        place = operator.place

        def moved(change: Change) -> Change:
            right, left = (
                side if side is None else place.put(side) for side in (change.right, change.left)
            )
            undo = (
                right
                if right is None
                else 1 / right
                if right.ndim == 1
                else place.xp.linalg.inv(right)
            )
            return replace(change, right=right, undo=undo, left=left)

        return Preconditioner(operator, list(map(moved, self.changes)))

    @cached_property
    def columns(self) -> tuple[int, ...]:
        """The shape of Y."""
        pairs = zip(self.changes, self.original.columns)
        return tuple(size if c.right is None else c.right.shape[-1] for c, size in pairs)

    @property
    def drops_kernel(self) -> bool:
        return self.columns != self.original.columns

    @property
    def keeps_orientation(self) -> bool:
        return all(change.keeps_orientation for change in self.changes)

    @property
    def condition(self) -> float:
        return max(change.condition for change in self.changes)

    @property
    def is_mild(self) -> bool:
        """Whether what has been squared in X keeps half its digits in Y."""
        condition = math.prod(change.condition for change in self.changes)
        return condition < self.original.place.eps**-0.25

    @property
    def roundoff(self) -> float:
        """The relative error with which the new factors are known."""
        return self.original.place.eps * self.condition

    def apply(self, rows: Array) -> Array:
        """The operator on rows of Y."""
        if not self._goes_through_x:
            return self.operator.apply_dense(rows)
        return self.original.apply_dense(self.rows_to_x(rows))

    def apply_adjoint(self, rows: Array) -> Array:
        if not self._goes_through_x:
            return self.operator.H.apply_dense(rows)
        return self.gradients_to_y(self.original.H.apply_dense(rows))

    @cached_property
    def normal(self) -> Product:
        """The normal operator on rows of Y. That of X keeps its bands and identities, but its
        roundoff grows with the square of the change."""
        own, original = Normal(self.operator), Normal(self.original)
        apart = 2 * self._changing_seconds + original.seconds
        if self.is_trivial or self.weights_rows or not self.is_mild or apart >= own.seconds:
            return own.product
        to_x = functools.partial(_along_modes, [c.right for c in self.changes], self.columns)
        to_y = functools.partial(_along_modes, self._adjoints, self.original.columns)
        normal = original.product.apply
        return Product(lambda rows: to_y(normal(to_x(rows))), apart)

    @cached_property
    def _goes_through_x(self) -> bool:
        """A dense change fills in sparse factors, so it can be cheaper to apply it apart."""
        if self.is_trivial or self.weights_rows:
            return False
        return (
            self._changing_seconds + self.original.product.seconds < self.operator.product.seconds
        )

    @property
    def _changing_seconds(self) -> float:
        place, size = self.original.place, bounded(self.original.unknowns)
        rights = (change.right for change in self.changes if change.right is not None)
        return sum(
            dense_product_seconds(place, n := right.shape[0], n if right.ndim == 2 else 0, size / n)
            for right in rights
        )

    def rows_to_x(self, rows: Array) -> Array:
        return _along_modes([change.right for change in self.changes], self.columns, rows)

    def gradients_to_y(self, rows: Array) -> Array:
        return _along_modes(self._adjoints, self.original.columns, rows)

    def to_x(self, y: Tensor) -> Tensor:
        return transformed(y, [change.right for change in self.changes])

    def to_y(self, x: Tensor) -> Tensor:
        return transformed(x, [change.undo for change in self.changes])

    def adjoint_to_y(self, gradient: Tensor) -> Tensor:
        """A gradient in X as one in Y."""
        return transformed(gradient, self._adjoints)

    @cached_property
    def _adjoints(self) -> list[Array | None]:
        return [None if c.right is None else _adjoint(c.right) for c in self.changes]

    def weighted(self, f: Tensor) -> Tensor:
        return transformed(f, [change.left for change in self.changes])

    def amplification(self, y: Tensor | None = None) -> float:
        """The expected ‖ΔX‖ for a random ΔY of norm one.

        For a train, ΔY changes only one core, the most sensitive. That moves X far less than a
        change of all entries, which is why a solution of low rank survives an ill-conditioned L.
        """
        if not isinstance(y, list) or self.is_trivial:
            return exp2(sum(self._log_stretches))
        lefts = _log_stretches_before(self.to_x(left_orthogonalised(y)))
        rights = _log_stretches_before(
            mirrored(self.to_x(mirrored(left_orthogonalised(mirrored(y)))))
        )
        return exp2(max(map(sum, zip(lefts, self._log_stretches, reversed(rights)))))

    @cached_property
    def _log_stretches(self) -> list[float]:
        rights = [change.right for change in self.changes]
        sizes = iter(log_norms([p for p in rights if p is not None]))
        return [0 if p is None else next(sizes) - math.log2(p.shape[-1]) / 2 for p in rights]


def _along_modes(sides: list[Array | None], shape: tuple[int, ...], rows: Array) -> Array:
    return reshape(
        multilinear_product(reshape(rows, -1, *shape), [None, *sides]), rows.shape[0], -1
    )


def _log_stretches_before(cores: Cores) -> list[float]:
    """For each core, the log2 of the root mean square norm of the basis that precedes it."""
    gram, growths = Place.of(cores[0]).ones(1, 1), []
    for core in cores[:-1]:
        gram = adjoint(tall(core)) @ tall(absorb_left(gram, core))
        growths.append(real(trace(gram)))
        gram = quotient(gram, growths[-1])
    totals = itertools.accumulate(map(log2, read(growths)), initial=0.0)
    return [(total - math.log2(core.shape[0])) / 2 for total, core in zip(totals, cores)]
