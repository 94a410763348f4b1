"""The diagonal of B N⁻¹ Bᴴ, without that matrix."""

import numpy as np

from .._backend.arrays import Array, blocks, concat, conj, densified, reshape
from .._fitting.evaluation import at_points
from .._inverses.inverse import Inverse
from .._operators.design import design_matrix
from .._operators.gram import of_pairs
from .._operators.modes import packed
from .._operators.normal_matrix import band_places, row_products
from .._operators.objective import with_each_mode
from .._operators.operator import Operator
from .._tensors.forms import as_cores
from .._transforms.preconditioner import Preconditioner

_BLOCK_ENTRIES = 2**22


def variances(inverse: Inverse, operator: Operator, *, is_scattered: bool) -> Array:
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
            if not is_scattered:
                return pairs.apply_dense(entries)
            return at_points(pairs, as_cores(reshape(entries, *pairs.columns)))[None, :]
    return _by_solves(inverse, operator, is_scattered)


def _by_solves(inverse: Inverse, operator: Operator, is_scattered: bool) -> Array:
    place, count = operator.place, operator.rows[0] if is_scattered else operator.equations
    on_host = with_each_mode(operator, lambda _, mode: mode.moved(place.host()))

    def of_block(own: slice) -> Array:
        numbers = np.arange(own.start, own.stop)
        rows = numbers if is_scattered else np.transpose(np.unravel_index(numbers, operator.rows))
        block = densified(design_matrix(on_host, rows, place.host().ones(len(numbers))))
        gradients = conj(place.put(block))
        return place.xp.vecdot(gradients, inverse.solve_normal(gradients))

    parts = blocks(count, max(_BLOCK_ENTRIES // operator.unknowns, 1))
    return concat(list(map(of_block, parts)))[None, :]
