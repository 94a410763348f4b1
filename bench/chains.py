"""Square systems on chains of small modes. Each builder gives the terms and the cores of F."""

import numpy as np
import scipy.sparse as sp

from .gauntlet.race import rank_one, term

X, Y, Z = np.array([[0, 1.0], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
ONE, LOWER = np.eye(2), np.eye(2, k=-1)


def heisenberg(spins, shift):
    """(H − shift) x = the Néel state. Below −1.8 a spin, the shift is outside the spectrum."""
    terms = [
        term(spins, ONE, {j: a, j + 1: b})
        for j in range(spins - 1)
        for a, b in ((X, X), (Z, Z), ((1j * Y).real, (-1j * Y).real))
    ]
    terms.append(term(spins, ONE, {0: -shift * spins * ONE}))
    F = rank_one(*(ONE[j % 2] for j in range(spins)))
    return terms, F


def lindblad(spins, step):
    """One implicit Euler step of a driven Ising chain that decays: complex, and not Hermitian."""
    left, right, one = (lambda a: np.kron(a, ONE)), (lambda a: np.kron(ONE, a.T)), np.eye(4)
    count = LOWER.T @ LOWER
    site = -0.5j * (left(X) - right(X)) + np.kron(LOWER, LOWER) - (left(count) + right(count)) / 2
    terms = [term(spins, one, {j: one / spins - step * site}) for j in range(spins)]
    for j in range(spins - 1):
        terms += [
            term(spins, one, {j: sign * 0.5j * step * side(Z), j + 1: side(Z)})
            for sign, side in ((1, left), (-1, right))
        ]
    F = rank_one(*[one[3]] * spins)
    return terms, F


def tandem_queues(queues, places):
    """The discounted occupation of queues in series, from an empty start."""
    one, up = sp.identity(places, format="csr"), sp.eye(places, k=-1, format="csr")
    has_room, is_busy = up.T @ up, up @ up.T
    terms = [
        term(queues, one, {0: 0.02 * one + 0.9 * (has_room - up)}),
        term(queues, one, {queues - 1: is_busy - up.T}),
    ]
    for j in range(queues - 1):
        terms += [
            term(queues, one, {j: -up.T, j + 1: up}),
            term(queues, one, {j: is_busy, j + 1: has_room}),
        ]
    F = rank_one(*[np.eye(places)[0]] * queues)
    return terms, F


def epidemic(people):
    """The discounted occupation of an SIS epidemic on a ring, from one case."""
    ill, catch, heal = (
        np.diag([0, 1.0]),
        np.array([[1.0, 0], [-1, 0]]),
        np.array([[0, -1.0], [0, 1]]),
    )
    factors = [{j: 0.4 * heal + 0.1 / people * ONE} for j in range(people)]
    factors += [{j: ill, (j + k) % people: catch} for j in range(people) for k in (-1, 1, 3)]
    return [term(people, ONE, own) for own in factors], rank_one(ONE[1], *[ONE[0]] * (people - 1))


def long_range_ising(spins, shift):
    """(H − shift) x = all spins up, in a transverse field, coupled up to third neighbours."""
    terms = [term(spins, ONE, {j: -X - shift * ONE}) for j in range(spins)]
    terms += [
        term(spins, ONE, {j: -Z / k**2, j + k: Z}) for k in (1, 2, 3) for j in range(spins - k)
    ]
    return terms, rank_one(*[ONE[0]] * spins)


def exclusion(sites, discount):
    """The discounted occupation of the totally asymmetric exclusion process, from an empty road."""
    empty, taken = np.diag([1.0, 0]), np.diag([0, 1.0])
    terms = [
        term(sites, ONE, {0: discount * ONE + 0.3 * (empty - LOWER)}),
        term(sites, ONE, {sites - 1: 0.6 * (taken - LOWER.T)}),
    ]
    for j in range(sites - 1):
        terms += [
            term(sites, ONE, {j: -LOWER.T, j + 1: LOWER}),
            term(sites, ONE, {j: taken, j + 1: empty}),
        ]
    return terms, rank_one(*[ONE[0]] * sites)


def oscillators(count, levels):
    """(H + 1) x = the ground state of the uncoupled chain, for anharmonic oscillators."""
    one, lower = np.eye(levels), np.diag(np.sqrt(np.arange(1, levels)), 1)
    q = (lower + lower.T) / np.sqrt(2)
    own = lower.T @ lower + 0.1 * np.linalg.matrix_power(q, 4) + one / count
    terms = [term(count, one, {j: own}) for j in range(count)]
    terms += [term(count, one, {j: -0.4 * q, j + 1: q}) for j in range(count - 1)]
    return terms, rank_one(*[one[0]] * count)
