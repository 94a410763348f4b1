"""Two rewrites that leave the solvers one kind of problem: undamped, and of unit size."""

import math

from .._backend.arrays import Array, Matrix, concat, is_sparse, sparse_module, sparse_product
from .._backend.place import Place
from .._backend.scaling import whole_steps
from .._tensors.forms import Tensor
from .modes import packed
from .operator import Operator, Stacked


def normalised(operator: Operator) -> tuple[Operator, int]:
    """The operator over 2**exponent, with factors of about unit gain, and that exponent."""
    gains = [
        [mode.log_norms[i] - math.log2(mode.columns) / 2 for mode in operator.modes]
        for i in range(operator.terms)
    ]
    alive = [all(map(math.isfinite, term)) for term in gains]
    steps = [whole_steps(gain if math.isfinite(gain) else 0 for gain in term) for term in gains]
    exponent = max((sum(term) for term, lives in zip(steps, alive) if lives), default=0)
    for term, lives in zip(steps, alive):
        if lives:
            term[0] += exponent - sum(term)  # The first mode carries the weights of the terms.
    shifts = ([-step for step in column] for column in zip(*steps))
    return operator.with_modes([m.shifted(s) for m, s in zip(operator.modes, shifts)]), exponent


def damped(operator: Operator, damp: float) -> Operator:
    """The operator with one more term, which writes damp·X to rows of its own.

    Those rows are new in the first mode, so ‖L(X)‖² grows by exactly damp²‖X‖².
    """
    modes = []
    for j, mode in enumerate(operator.modes):
        offset = mode.rows if j == 0 else 0
        rows = max(mode.rows, offset + mode.columns)
        like = mode.factors[0]
        identity = _eye(like, rows, mode.columns, -offset) * (damp if j == 0 else 1.0)
        modes.append(packed([*(_extended(factor, rows) for factor in mode.factors), identity]))
    terms, rows = operator.terms, operator.rows[0]
    bands = (slice(0, terms), slice(0, rows)), (slice(terms, terms + 1), slice(rows, modes[0].rows))
    return Stacked(modes, bands)


def zero_padded(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A right-hand side with zeros in the rows that damping adds."""
    if isinstance(tensor, list):
        return [_padded(core, 1, size) for core, size in zip(tensor, shape)]
    for axis, size in enumerate(shape):
        tensor = _padded(tensor, axis, size)
    return tensor


def _padded(array: Array, axis: int, size: int) -> Array:
    shape = list(array.shape)
    shape[axis] = size - shape[axis]
    return concat([array, Place.of(array).zeros(*shape)], axis=axis) if shape[axis] else array


def _eye(like: Matrix, rows: int, columns: int, offset: int) -> Matrix:
    if is_sparse(like):
        return sparse_module(like).eye(rows, columns, k=offset, dtype=like.dtype, format="csr")
    return Place.of(like).eye(rows, columns, offset)


def _extended(factor: Matrix, rows: int) -> Matrix:
    if is_sparse(factor):
        return sparse_product(_eye(factor, rows, factor.shape[0], 0), factor)
    return _padded(factor, 0, rows)
