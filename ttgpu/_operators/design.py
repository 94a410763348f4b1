"""The rows of L that samples meet, as one matrix on the host."""

from typing import Any

import numpy as np
import scipy  # Its parts load at first use.

from .._backend.arrays import Matrix, compressed_rows, sparse_diagonal, to_host, total
from .assembly import folded
from .factors import Diagonal
from .operator import Operator
from .train_operator import operator_of
from .wiring import Link

_SPARSE = 4  # A stored entry costs about as much as this many of a dense matrix.


def design_entries(operator: Operator) -> float:
    """What one row takes, counted in entries of a dense matrix."""

    def joined(link: Link, rest: int | None) -> int:
        return int(np.bincount(link.factor.entries()[1], minlength=1).max()) * (rest or 1)

    width = sum(folded(_links(operator), joined, total))
    return min(_SPARSE * width, operator.unknowns)


def design_matrix(operator: Operator, rows: np.ndarray, scales: np.ndarray) -> Any:
    """`rows` holds an index for each sample and mode, or one that serves all modes."""
    links, is_dense = _links(operator), design_entries(operator) == operator.unknowns
    modes = {id(link): j for j, mode in enumerate(links) for link in mode}

    def joined(link: Link, rest: Any) -> Any:
        own = link.scale * _matrix_of(link)[rows if rows.ndim == 1 else rows[:, modes[id(link)]]]
        if rest is None:
            rest = scales[:, None] if is_dense else scipy.sparse.csr_array(scales[:, None])
        if is_dense:
            return (own.toarray()[:, :, None] * rest[:, None, :]).reshape(len(rows), -1)
        return _row_products(own, rest)

    return total(folded(links, joined, total))


def before_last_mode(operator: Operator) -> list[tuple[Operator, Matrix]]:
    """Its summands, each an operator on the other modes and a factor of the last."""
    *modes, last = operator.modes
    if operator.cores is not None:
        *cores, before, _ = operator.cores
        ends = (before[..., q : q + 1] for q in range(before.shape[3]))
        return [(operator_of([*cores, end]), factor) for end, factor in zip(ends, last.factors)]
    if len(set(last.identity_scales)) == 1 and last.has_identity:
        return [(Operator(modes), last.factors[0])]
    terms = zip(*(mode.groups(1) for mode in modes))
    return [(Operator(list(term)), factor) for term, factor in zip(terms, last.factors)]


def _links(operator: Operator) -> list[list[Link]]:
    return operator.with_modes([m.dense() if m.is_free else m for m in operator.modes]).links


def _matrix_of(link: Link) -> Any:
    factor = link.factor
    if isinstance(factor, Diagonal):
        return sparse_diagonal(factor.diagonal)
    return compressed_rows(to_host(factor.matrix))


def _row_products(first: Any, second: Any) -> Any:
    """The Kronecker product of each row of one sparse matrix with the same row of another."""
    first = first.tocoo()
    copies = second[first.row]
    counts = np.diff(copies.indptr)
    columns = np.repeat(first.col.astype(np.int64), counts) * second.shape[1] + copies.indices
    entries = np.repeat(first.data, counts) * copies.data, (np.repeat(first.row, counts), columns)
    return scipy.sparse.csr_array(entries, (first.shape[0], first.shape[1] * second.shape[1]))
