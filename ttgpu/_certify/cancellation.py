"""A search for a tensor on which the terms cancel, which no single mode reveals.

Conjugate gradients on LᴴL e = 0, from a random e, remove the strong directions first. So e either
vanishes, or passes near the weakest direction (Avron, Druinsky and Toledo, 2019).
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from .._backend.arrays import Array, inner, read, real, squared_norm
from .._backend.dense.cg import conjugate_gradients
from .._backend.forecast import bounded, seconds
from .._backend.random import fixed_noise
from .._backend.scaling import norm
from .._operators.costs import product_entries
from .._operators.modes import Mode
from .._operators.normal import Normal
from .._operators.operator import Operator
from .._operators.train_operator import operator_of
from .._tensors.cores import ranks_of
from .._transforms.preconditioner import Preconditioner
from .._transforms.rank import is_clear
from .spectrum import Spectrum

_BUDGET = 4e9  # multiplications
_LEAST_STEPS, _MOST_STEPS = 30, 400
_VANISHED = 1e-3  # A random e has less than this of a given direction once in a thousand.
_BY_GRAM = 100  # times eps: the roundoff of a search through LᴴL


def search_steps(operator: Operator) -> int:
    """As many as can be afforded."""
    if operator.is_weighted:  # The modes know nothing of the weights, so there is no other way.
        return _MOST_STEPS
    normal = Normal(operator)
    work = bounded(min(normal.work_by_blocks, normal.work_by_factors) or 1)
    if not operator.is_sum:  # The products of a train are bound by their passes over the bonds.
        work = normal.seconds / seconds(operator.place, 0, 1)
    steps = int(_BUDGET / work)
    return min(steps, _MOST_STEPS) if steps >= _LEAST_STEPS else 0


def with_cancellation(
    spectrum: Spectrum, preconditioner: Preconditioner, scales: Array | float, steps: int
) -> Spectrum:
    """`spectrum`, lowered to what so many steps find. `scales` are those of Jacobi's method."""
    operator = preconditioner.operator
    noise = fixed_noise(operator.place, 1, operator.unknowns)
    least, is_settled = _least_met(
        preconditioner, noise, scales**2, steps, _VANISHED, spectrum.typical
    )
    if not is_clear(least, _BY_GRAM * operator.place.eps * spectrum.typical):
        return replace(spectrum, has_kernel=True)
    return replace(spectrum, least=min(spectrum.least, least), is_settled=is_settled)


def cancels_in_some_modes(operator: Operator) -> bool:
    """For an operator too large to search. If it is a Kronecker product of smaller ones, it has a
    kernel wherever one of them has."""
    for factor in _kronecker_factors(operator):
        if len(factor.columns) < len(operator.columns) and (steps := search_steps(factor)):
            own = Spectrum(factor.typical_value, factor.typical_value, has_kernel=False)
            if with_cancellation(own, Preconditioner(factor), 1.0, steps).has_kernel:
                return True
    return False


def _kronecker_factors(operator: Operator) -> Iterator[Operator]:
    """Of two modes or more, between the bonds of rank one, or without the modes in which all terms
    are multiples of one matrix."""
    if operator.cores is not None:
        cuts = [j for j, rank in enumerate(ranks_of(operator.cores)) if rank == 1]
        pieces = (operator.cores[start:stop] for start, stop in itertools.pairwise(cuts))
        yield from (operator_of(cores) for cores in pieces if 1 < len(cores) < len(operator.cores))
    if not operator.is_sum or not operator.has_small_factors:
        return
    coupled, scales = [], operator.place.ones(operator.terms)
    for mode in operator.modes:
        if mode.span > 1:
            coupled.append(mode)
        else:
            traces = mode.traces()
            heaviest = mode.log_norms.index(max(mode.log_norms))
            scales = scales * traces[heaviest, :] / traces[heaviest, heaviest]
    if coupled[1:]:
        yield Operator([Mode(coupled[0].array * scales[:, None, None]), *coupled[1:]])


def off_kernel(operator: Operator, steps: int) -> Spectrum:
    """Of the singular values that are not zero, from a start that has no part in the kernel. It
    holds little of a weak direction, so it must vanish to roundoff."""
    place, typical = operator.place, operator.typical_value
    start = operator.H.apply_dense(fixed_noise(place, 1, operator.equations))
    vanished = _BY_GRAM**2 * place.eps * norm(start)
    least, is_settled = _least_met(Preconditioner(operator), start, 1.0, steps, vanished, typical)
    return Spectrum(typical, min(least, typical) or place.eps * typical, False, is_settled)


def _least_met(
    preconditioner: Preconditioner,
    error: Array,
    jacobi: Array | float,
    steps: int,
    vanished: float,
    typical: float,
) -> tuple[float, bool]:
    """The least ‖Le‖ / ‖e‖ on the way, and whether more steps would find nothing new."""
    operator = preconditioner.operator
    normal, eps = preconditioner.normal.apply, operator.place.eps
    weakest, least = error, math.inf  # with its Rayleigh quotient
    first, is_settled, converged = None, True, list[Array]()
    search = conjugate_gradients(normal, lambda r: jacobi * r, error, -normal(error))
    for step in itertools.islice(search, steps):
        scalars = [
            step.curvature,
            step.before,
            squared_norm(step.x),
            real(inner(step.x, step.residual)),
        ]
        curvature, remaining, square, form = read(scalars)
        first = first or remaining
        if not (curvature > 0 and remaining > eps**2 * first and square > vanished**2):
            break
        if (rayleigh := abs(form) / square) <= max(least, _BY_GRAM * eps * typical**2):
            least, weakest = rayleigh, step.x
        # Steps on roundoff may yet find a weak direction, but they may also spoil this one.
        if not converged and remaining <= (10 * eps) ** 2 * first:
            converged = [weakest]
    else:
        is_settled = False

    def gain(e: Array) -> float:
        """By LᴴL where half the digits will do, since L(e) may be far larger than e."""
        size = norm(e) or 1
        by_gram = math.sqrt(abs(float(real(inner(e, normal(e)))))) / size
        has_room = operator.place.has_room(product_entries(operator) * operator.place.itemsize)
        is_lost = by_gram < eps**0.25 * typical
        return norm(operator.apply_dense(e)) / size if is_lost and has_room else by_gram

    return min(map(gain, (weakest, *converged))), is_settled
