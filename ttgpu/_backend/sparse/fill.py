"""A forecast of the fill of a sparse factorisation, in the time of a few dozen products.

It imitates nested dissection (George, 1973), which a minimum-degree ordering follows within a small
factor. Only one half of each dissection is followed, and stands for the other too.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load at first use.

_LEAF = 400  # nodes, which are dissected no further
_FREE_DEGREE = 3  # Eliminating a node of this degree adds no more edges than it removes.
_WORTH_A_ROUND, _THINNER = 0.1, 0.99  # shares of the nodes, and of the edges


class Fill(NamedTuple):
    entries: float  # of one triangle
    multiplications: float


def forecast_fill(matrix: Any) -> Fill:
    """For a square matrix, with the pivots on its diagonal."""
    graph, gone = _thinned(_graph_of(matrix))
    degrees = np.diff(graph.indptr)
    entries, multiplications = float(gone.sum()), float(gone @ gone)
    part = np.flatnonzero(degrees <= 10 * len(degrees) ** 0.5)  # Hubs are eliminated last.
    copies = 1.0
    while len(part):
        rows = graph if len(part) == len(degrees) else graph[part]
        inner = rows if rows is graph else rows[:, part]
        half, separator, connected = _bisection(inner)
        copies *= len(part) / len(connected)
        is_outside = np.zeros(len(degrees), bool)
        is_outside[(rows if len(connected) == len(part) else rows[connected]).indices] = True
        is_outside[part[connected]] = False
        s, b = float(separator), float(np.count_nonzero(is_outside))
        if len(connected) <= _LEAF:
            width = (s + b / 2) / 2
            entries += copies * len(connected) * width
            multiplications += copies * len(connected) * width**2
            break
        entries += copies * s * (s / 2 + b)
        multiplications += copies * s * (s**2 / 3 + s * b + b**2)
        copies *= (len(connected) - s) / len(half)
        part = np.sort(part[half])
    return Fill(entries, multiplications)


def _graph_of(matrix: Any) -> Any:
    """Symmetric, and with a loop at each node. Its weights are in the type that SciPy searches."""
    ones = np.ones(matrix.nnz)
    pattern = scipy.sparse.csr_array((ones, matrix.indices, matrix.indptr), matrix.shape)
    return pattern + pattern.T + scipy.sparse.eye_array(matrix.shape[0], format="csr")


def _thinned(graph: Any) -> tuple[Any, np.ndarray]:
    """What is left of a network once its chains, trees and small cliques are eliminated, and the
    degrees at which they went. A search would take their wide fronts for separators."""
    rng, gone, edges_at_first = np.random.default_rng(0), [np.zeros(0)], graph.nnz
    while (size := graph.shape[0]) > _LEAF:
        degrees = np.diff(graph.indptr)
        is_low = degrees < max(np.median(degrees) + (len(gone) > 1), _FREE_DEGREE + 2)
        if np.count_nonzero(is_low) < _WORTH_A_ROUND * size:
            break
        turns = degrees + rng.random(size)
        is_gone = is_low & (np.minimum.reduceat(turns[graph.indices], graph.indptr[:-1]) == turns)
        rows = graph[~is_gone]
        edges = rows[:, is_gone]
        if (rest := (rows[:, ~is_gone] + edges @ edges.T).sign()).nnz > _THINNER * edges_at_first:
            break
        graph = rest
        gone.append(degrees[is_gone])
    return graph, np.concatenate(gone)


def _bisection(graph: Any) -> tuple[np.ndarray, int, np.ndarray]:
    """Of the component that has the most edges at one node: the first half of a breadth-first
    search from a remote node, the size of the front that it has reached, and all the nodes."""
    search = scipy.sparse.csgraph.breadth_first_order
    order = search(graph, np.argmax(np.diff(graph.indptr)), return_predecessors=False)
    order, parents = search(graph, order[-1])
    half, rest = np.array_split(order, 2)
    is_reached = np.zeros(graph.shape[0], bool)
    is_reached[half] = True
    return half, int(np.count_nonzero(is_reached[parents[rest]])), order
