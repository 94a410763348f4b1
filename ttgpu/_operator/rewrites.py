"""Two rewrites that leave the solvers one kind of problem: undamped, and of unit size."""

import math

from .._backend.arrays import Matrix, concat, is_sparse, sparse_module
from .._backend.place import Place
from .._backend.scaling import whole_steps
from .._tensors.cores import Cores
from .modes import packed
from .operator import Operator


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
    return Operator([mode.shifted(s) for mode, s in zip(operator.modes, shifts)]), exponent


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
    return Operator(modes)


def zero_padded(cores: Cores, shape: tuple[int, ...]) -> Cores:
    """A right-hand side with zeros in the rows that damping adds."""
    place = Place.of(cores[0])
    return [
        core
        if core.shape[1] == size
        else concat([core, place.zeros(core.shape[0], size - core.shape[1], core.shape[2])], axis=1)
        for core, size in zip(cores, shape)
    ]


def _eye(like: Matrix, rows: int, columns: int, offset: int) -> Matrix:
    if is_sparse(like):
        return sparse_module(like).eye(rows, columns, k=offset, dtype=like.dtype, format="csr")
    return Place.of(like).eye(rows, columns, offset)


def _extended(factor: Matrix, rows: int) -> Matrix:
    if is_sparse(factor):
        return _eye(factor, rows, factor.shape[0], 0) @ factor
    return concat([factor, Place.of(factor).zeros(rows - factor.shape[0], factor.shape[1])])
