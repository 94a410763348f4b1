"""The diagonal of B N⁻¹ Bᴴ, without that matrix."""

import math
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Array, blocks, concat, conj, densified, reshape
from .._backend.place import Place
from .._driver.penalties import Posed
from .._fitting.evaluation import at_points, ends_in_outputs, shape_at_points
from .._inverses.inverse import Inverse
from .._operators.design import design_matrix
from .._operators.gram import of_pairs
from .._operators.kronecker import as_linear
from .._operators.linear import Linear, arrays_in, modes_of, sized
from .._operators.modes import packed
from .._operators.normal_matrix import band_places, row_products
from .._operators.objective import with_each_mode
from .._operators.operator import Operator
from .._tensors.forms import as_cores
from .._transforms.preconditioner import Preconditioner

_BLOCK_ENTRIES = 2**22


@dataclass(frozen=True)
class Asked:
    """The entries of B X whose variance is asked for."""

    linear: Linear
    shape: tuple[int, ...]  # of the answer
    is_scattered: bool
    has_outputs: bool

    @classmethod
    def checked(
        cls, terms: Posed | None, shape: tuple[int, ...], place: Place, *, is_scattered: bool
    ) -> "Asked":
        """For an X of this shape. No terms are the identity."""
        given = as_linear([[None] * len(shape)] if terms is None else terms)
        linear, has_outputs = sized(given, shape), is_scattered and ends_in_outputs(given)
        if modes_of(linear) != len(shape) or linear.input_shape != shape:
            raise ValueError(f"terms must act on X, which has shape {shape}, but it is {linear}.")
        rows = linear.output_shape
        if is_scattered and (terms is None or len(set(rows[: len(rows) - has_outputs])) > 1):
            raise ValueError(
                "With scattered=True, every factor of terms needs a row for each point."
            )
        if Place.common(arrays_in(linear)).is_complex and not place.is_complex:
            raise ValueError(
                "terms is complex, but the factorisation is real. Give it complex factors."
            )
        rows = shape_at_points(linear, has_outputs=has_outputs) if is_scattered else rows
        place.require(3 * math.prod(rows), "A variance for each row of terms", "Ask for fewer rows")
        return cls(linear, rows, is_scattered, has_outputs)

    def indices(self, entries: slice) -> list[np.ndarray]:
        """For each mode, the rows of its factors."""
        first, *others = np.unravel_index(np.arange(entries.start, entries.stop), self.shape)
        return [*[first] * (modes_of(self.linear) - len(others)), *others]


def variances(inverse: Inverse, operator: Operator, asked: Asked | None = None) -> Array:
    """As a row. A row of B meets only the entries of N⁻¹ between its own columns. Where those are
    to be had, they are applied to the products of rows, mode by mode."""
    preconditioner = inverse.preconditioner
    if operator.columns == preconditioner.original.columns and not operator.is_matrix_free:
        changed = Preconditioner(operator, preconditioner.changes).operator
        found = inverse.covariance([mode.half_width for mode in changed.modes])
        if found is not None:
            places = list(map(band_places, changed.columns, found.half_widths))
            products = map(row_products, changed.modes, places)
            # Sparse ones are stored by rows, which are then taken a block at a time.
            modes = [
                packed([a.tocsr() for a in m.H.factors]) if m.is_sparse else m.H for m in products
            ]
            pairs = of_pairs(changed, modes)
            entries = operator.place.put(found.entries)
            if asked is None or not asked.is_scattered:
                return pairs.apply_dense(entries)
            cores = as_cores(reshape(entries, *pairs.columns))
            return reshape(at_points(pairs, cores, has_outputs=asked.has_outputs), 1, -1)
    return _by_solves(inverse, operator, asked)


def _by_solves(inverse: Inverse, operator: Operator, asked: Asked | None) -> Array:
    place, count = operator.place, math.prod(asked.shape) if asked else operator.equations
    on_host = with_each_mode(operator, lambda _, mode: mode.moved(place.host()))

    def of_block(own: slice) -> Array:
        numbers = np.arange(own.start, own.stop)
        rows = np.transpose(
            asked.indices(own) if asked else np.unravel_index(numbers, operator.rows)
        )
        block = densified(design_matrix(on_host, rows, place.host().ones(len(numbers))))
        gradients = conj(place.put(block))
        return place.xp.vecdot(gradients, inverse.solve_normal(gradients))

    parts = blocks(count, max(_BLOCK_ENTRIES // operator.unknowns, 1))
    return concat(list(map(of_block, parts)))[None, :]
