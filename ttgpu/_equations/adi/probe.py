"""A search for eigenvalues λ and μ of the two sides with λ + μ = 0, which F need not excite.

No ADI step changes the residual along such a pair, whatever its shifts. So what ADI leaves of a
random right-hand side shows λ, and inverse iteration then tells whether −λ is on the other side.
"""

import itertools
import math
from typing import Any

import numpy as np

from ..._backend.arrays import epsilon
from ..._backend.caching import cached
from ..._backend.dense.linalg import triangle
from ..._backend.place import Place
from ..._backend.random import fixed_noise
from ..._backend.scaling import norm
from ..._backend.sparse.superlu import is_definite
from ..._inverses.shifted import shifted_mode
from ..._problem.problem import Problem
from ..._transforms.prepared import Prepared
from ..._transforms.rank import is_clear
from .iteration import Iteration
from .shifts import Shifts, ritz_pairs
from .sides import Side, SylvesterEquation, coupling, equation_of, sign_of_spectrum

_LEAST_STEPS = 16
_REUSE = 0.5  # of the part that is aimed at: what a shift that is at hand may leave
_SOLVED = 0.01  # Noise has about one in each direction.
_UNSOLVED = 0.5  # of the residual along a pair of Ritz values
_NEAR = 1e-4  # of the largest Ritz value
_BLOWN_UP = 1e4  # times the noise
_FACTORISATIONS, _SOLVES = 2, 3  # of Rayleigh quotient iteration, and with each of them


def has_cancelling_eigenvalues(problem: Problem, solved_by: Shifts | None = None) -> bool:
    """False also for any other problem than a matrix equation with two large pencils. The
    factorisations of a solve by ADI serve again."""
    modes, found = problem.operator.modes, _found(problem.prepared)
    if len(modes) != 2 or not all(mode.is_large for mode in modes) or coupling(problem) is None:
        return False
    if not found:
        found.append(not _is_dissipative(problem.prepared) and _search(problem, solved_by))
    return found[0]


@cached
def _found(prepared: Prepared) -> list[bool]:
    return []


def _search(problem: Problem, solved_by: Shifts | None) -> bool:
    known = equation_of(problem) if solved_by is None else solved_by.equation
    right = known.right and known.right.for_noise()
    probe = SylvesterEquation(known.left.for_noise(), right, np.ones((1, 1), known.core.dtype))
    shifts = Shifts(probe, sign_of_spectrum(problem, probe), _REUSE)
    shifts.used += [] if solved_by is None else solved_by.used
    with np.errstate(all="ignore"):
        if (value := _unsolved_eigenvalue(probe, shifts)) is None:
            return False
        image, terms = _at_eigenvalue(probe, value)
    eps = problem.place.eps
    return image < eps**0.5 * terms or not is_clear(image, eps * problem.operator.typical_value)


def _is_dissipative(prepared: Prepared) -> bool:
    """Whether each matrix keeps its spectrum in an open half plane. A dominant diagonal shows that
    for nothing, and a definite Hermitian part for one factorisation."""

    def is_dominant(matrix: Any) -> bool:
        sizes, diagonal, slack = abs(matrix), matrix.diagonal().real, epsilon(matrix) ** 0.5
        margins = (2 - sizes.sum(axis=axis) / diagonal for axis in (0, 1))
        return any(-slack < margin.min() and slack < margin.max() for margin in margins)

    def is_dissipative(matrix: Any) -> bool:
        matrix = matrix * np.sign(matrix.diagonal().real.sum())
        if matrix.diagonal().real.min() <= 0:
            return False
        hermitian = matrix + matrix.conj().T
        return is_dominant(matrix) or is_dominant(hermitian) or is_definite(hermitian)

    modes = {shifted: distinct for distinct, shifted in (shifted_mode(prepared, j) for j in (0, 1))}
    has_updates = any(u.size for mode in modes.values() for u, _ in mode.updates)
    return not has_updates and all(is_dissipative(a) for m in modes.values() for a in m.on_host)


def _unsolved_eigenvalue(probe: SylvesterEquation, shifts: Shifts) -> complex | None:
    """The λ that holds most of the residual, among those along which ADI has gained nothing."""
    iteration, used, taken = Iteration(probe, keep=False), list(shifts.used), []
    rounds = itertools.chain.from_iterable(shifts.round() for _ in itertools.count())
    limit = _BLOWN_UP * iteration.residual
    for pair in itertools.islice(itertools.chain(used, rounds), max(len(used), _LEAST_STEPS)):
        taken.append(pair)
        if not iteration.step(pair) or not _SOLVED < iteration.residual < limit:
            break
    if not _SOLVED < iteration.residual < math.inf:
        return None

    values, weights = ritz_pairs(probe.left, probe.core)
    others = values.conj() if probe.right is None else ritz_pairs(probe.right, probe.core).values
    left = np.prod([shifts.factor(values, *pair) for pair in taken], axis=0)
    right = np.prod([shifts.factor(others, *pair[::-1]) for pair in taken], axis=0)
    # Shifts that have closed in on a pair are nearer to it than its Ritz values are.
    is_near = abs(values[:, None] + others).min(axis=1) < _NEAR * abs(values).max()
    is_unsolved = is_near | (left * right.max() > _UNSOLVED)
    return complex(values[np.argmax(weights * is_unsolved)]) if is_unsolved.any() else None


def _at_eigenvalue(probe: SylvesterEquation, value: complex) -> tuple[float, float]:
    """‖L(u vᵀ)‖, and the norms of its two terms, for the eigenvalues near ±`value`."""
    left, right, u = probe.left, probe.right, probe.left.rest
    for _ in range(_FACTORISATIONS):
        a, e = left.images(u := _near_kernel(left, -value, u))
        value = complex(np.vdot(e, a) / np.vdot(e, e))
    noise = fixed_noise(Place.of(left.rest), len((right or left).rest), 1)
    if right is None:
        b, d = map(np.conj, left.images(_near_kernel(left, value.conjugate(), noise)))
    else:
        b, d = right.images(_near_kernel(right, value, noise))
    first, second = triangle(np.hstack([a, e])), triangle(np.hstack([d, b]))
    return norm(first @ second.T), norm(a) * norm(d) + norm(e) * norm(b)


def _near_kernel(side: Side, shift: complex, column: np.ndarray) -> np.ndarray:
    """Of A + shift · E, by inverse iteration. The shift is moved, so that this is regular."""
    sizes = abs(side.pencil) @ side.shifted.sizes
    shift += epsilon(column) ** 0.75 * (abs(shift) + sizes[0] / sizes[1])
    for _ in range(_SOLVES):
        if (solution := side.solved(shift, side.times_e(column), keep=False)) is None:
            break
        column = solution / norm(solution)
    return column
