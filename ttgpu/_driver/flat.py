"""Samples as one tall problem on the host, whose first factor has a row for each sample.

All the variables become one mode. Several outputs are a second one, so they share that factor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend.arrays import Matrix, is_sparse, reshape
from .._backend.forecast import seconds
from .._backend.foreign.matrices import as_operator
from .._backend.place import Place
from .._operators.design import before_last_mode, design_matrix
from .._operators.kronecker import KroneckerSum, sum_of
from .._operators.linear import Linear, operator_in
from .._operators.operator import Operator
from .._tensors.forms import Tensor, as_row, put_tensor
from .inputs import Inputs
from .penalties import CheckedPenalty
from .sampled import Sampled
from .weights import Weights

_STEPS = 1000  # of LSQR without a preconditioner, and of the search for a kernel


@dataclass(frozen=True)
class Flat:
    sampled: Sampled
    terms: list[list[Matrix]]  # with the largest weight of each sample
    values: np.ndarray  # the same
    roots: np.ndarray | None  # of what remains of the weights, if the outputs differ in them
    penalties: list[CheckedPenalty]

    @classmethod
    def of(cls, sampled: Sampled) -> "Flat":
        host = sampled.placement.reduction.host()
        largest = sampled.roots.max(axis=1, keepdims=True)
        roots = host.put(largest)

        def flat(penalty: CheckedPenalty) -> CheckedPenalty:
            terms = _flat_terms(sampled, penalty.linear, lambda own: own.sparse_matrix())
            linear, weights = sum_of(terms, None, "terms"), penalty.weights
            rows = linear.output_shape
            if weights is not None:
                given = _dense(weights.given, host.as_real(), rows)
                weights = Weights.checked(given, None, rows, host.eps)
            return CheckedPenalty(linear, _dense(penalty.target, host, rows), weights)

        terms = _flat_terms(
            sampled, sampled.linear, lambda own: design_matrix(own, sampled.rows, roots[:, 0])
        )
        values = (roots * sampled.values).reshape(len(sampled), *[-1] * sampled.has_outputs)
        rest = sampled.roots / largest if sampled.roots.shape[1] > 1 else None
        return cls(sampled, terms, values, rest, list(map(flat, sampled.penalties)))

    def linear(self, chosen: Any) -> KroneckerSum:
        """For these samples."""
        terms = [[_as_factor(design[chosen]), *last] for design, *last in self.terms]
        return sum_of(terms, None, "terms")

    def weighted(self, chosen: Any, values: np.ndarray) -> np.ndarray:
        """A vector of these samples, times the roots that the terms lack."""
        return values.ravel() * (1 if self.roots is None else self.roots[chosen].ravel())

    def inputs(self, chosen: Any) -> Inputs:
        linear, host = self.linear(chosen), self.sampled.placement.reduction.host()
        x0 = _dense(self.sampled.x0, host, linear.input_shape)
        weights = None if self.roots is None else self.roots[chosen] ** 2
        inputs = Inputs.checked(
            linear, {"F": self.values[chosen]}, x0, None, weights, self.penalties
        )
        return replace(inputs, placement=self.sampled.placement)


def by_variables(sampled: Sampled, linear: Linear) -> list[tuple[Operator, list[Matrix]]]:
    """The summands of an operator: its modes of the variables, and any factor of the outputs."""
    operator = operator_in(linear, sampled.placement.reduction.host())
    if not sampled.has_outputs:
        return [(operator, [])]
    return [(before, [last]) for before, last in before_last_mode(operator)]


def _flat_terms(
    sampled: Sampled, linear: Linear, as_matrix: Callable[[Operator], Matrix]
) -> list[list[Matrix]]:
    return [[as_matrix(variables), *last] for variables, last in by_variables(sampled, linear)]


def _dense(tensor: Tensor | None, host: Place, shape: tuple[int, ...]) -> np.ndarray | None:
    return None if tensor is None else reshape(as_row(put_tensor(tensor, host)), *shape)


def _as_factor(design: Matrix) -> Matrix:
    """A wide dense matrix is known only by its products where the square ones that penalties or a
    preconditioner add to it would cost more than LSQR."""
    place, (rows, columns) = Place.of(design), design.shape
    by_products = seconds(place, entries=2 * _STEPS * rows * columns)
    is_long = rows < columns and by_products < seconds(place, 0, 10 * columns**3)
    return as_operator(design) if is_long and not is_sparse(design) else design
