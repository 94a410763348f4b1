"""Factors too tall for memory: one pass leaves a small problem with the same residuals.

In each mode, the factors and the fibres of F stand side by side in one tall matrix. Its R has
the same inner products between all columns, so its blocks take their place.
"""

import itertools

from .._backend.arrays import Matrix, is_out_of_core
from .._backend.dense.contract import fibres_of, fold, unfold, with_mode
from .._backend.foreign.streaming import streamed_triangle
from .._operators.kronecker import KroneckerSum
from .._operators.linear import Linear, arrays_in
from .._tensors.forms import Tensor, arrays_of


def is_streamed(linear: Linear, rhs: Tensor) -> bool:
    return any(map(is_out_of_core, [*arrays_in(linear), *arrays_of(rhs)]))


def in_core(kronecker: KroneckerSum, rhs: Tensor, precision: str) -> tuple[KroneckerSum, Tensor]:
    """An equivalent problem, on the host, whose tall out-of-core modes have few rows."""
    modes = [list(factors) for factors in zip(*kronecker.terms)]
    rhs = list(rhs) if isinstance(rhs, list) else rhs
    for j, factors in enumerate(modes):
        fibres = rhs[j] if isinstance(rhs, list) else fibres_of(rhs, j)
        blocks: list[Matrix] = [*factors, unfold(fibres)]
        edges = [0, *itertools.accumulate(block.shape[1] for block in blocks)]
        if edges[-1] >= blocks[0].shape[0] or not any(map(is_out_of_core, [fibres, *factors])):
            continue
        names = [*(f"terms[{i}][{j}]" for i in range(len(factors))), "F"]
        upper = streamed_triangle(blocks, names, precision)
        *modes[j], columns = (upper[:, start:stop] for start, stop in itertools.pairwise(edges))
        if isinstance(rhs, list):
            rhs[j] = fold(columns, fibres.shape[0])
        else:
            rhs = with_mode(rhs, j, fold(columns, fibres.shape[0]))
    return KroneckerSum(zip(*modes), copy=False), rhs
