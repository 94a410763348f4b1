"""What the residual has outside the basis of one mode, and which sparse solve suits each part.

With the other cores of X fixed, core k has the equation Σᵢ leftᵢ ⊗ Aᵢ ⊗ rightᵢ. In bases that make
the two interfaces nearly diagonal, that falls apart into one sparse system for each pair of their
indices. Only random combinations of its right-hand sides are ever formed at full length.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load at first use.

from ..._backend.arrays import Array, adjoint, concat, conj, reshape, to_host
from ..._backend.caching import cached_property
from ..._backend.dense.contract import contract, unfold
from ..._backend.dense.linalg import qr
from ..._backend.place import Place
from ..._backend.threads import threads_for
from ..._operators.blocks import TermBlocks
from ..._operators.interfaces import advanced
from ..._operators.operator import Operator
from ..._tensors.cores import Cores, absorb_left, absorb_right, left_orthogonalised, mirrored, tall
from .basis import TrialBasis


@dataclass(frozen=True)
class ProjectedInterface:
    operator: Array  # (terms, test, trial)
    rhs: Array  # (test, rank of F)

    def advanced(self, factors: Array, rhs: Array, core: Array) -> "ProjectedInterface":
        operator = advanced(self.operator.mT, TermBlocks(factors.mT), core).mT
        return ProjectedInterface(operator, adjoint(tall(core)) @ tall(absorb_left(self.rhs, rhs)))


@dataclass(frozen=True)
class ProjectedSite:
    """One mode of the projected problem, with the others fixed and orthonormal."""

    left: ProjectedInterface
    right: ProjectedInterface
    cores: Cores  # of the whole train
    number: int

    @property
    def core(self) -> Array:
        return self.cores[self.number]


def sites_of(operator: Operator, rhs: Cores, cores: Cores) -> Iterator[ProjectedSite]:
    place, factors = operator.place, [mode.array for mode in operator.modes]
    left = ProjectedInterface(place.ones(operator.terms, 1, 1), place.ones(1, 1))
    backwards, rights = left_orthogonalised(mirrored(cores)), [left]
    for arguments in zip(factors[:0:-1], mirrored(rhs), backwards):
        rights.append(rights[-1].advanced(*arguments))
    cores = mirrored(backwards)
    for k, right in enumerate(reversed(rights)):
        yield ProjectedSite(left, right, list(cores), k)
        if k + 1 < len(cores):
            basis, upper = qr(tall(cores[k]))
            cores[k] = reshape(basis, *cores[k].shape[:2], -1)
            cores[k + 1] = absorb_left(upper, cores[k + 1])
            left = left.advanced(factors[k], rhs[k], cores[k])


class Decoupled(NamedTuple):
    """A local equation in bases of its bonds that make its columns nearly independent."""

    small: Array  # the small form of the residual
    weights: np.ndarray  # of the matrices, in the system of each column
    smooth: np.ndarray  # the Rayleigh quotients of the matrices, at smooth vectors


class LocalResidual:
    """The residual at one site: a tall matrix with a column for each pair of interface indices."""

    def __init__(
        self, site: ProjectedSite, basis: TrialBasis, coefficients: np.ndarray, rhs: Array
    ) -> None:
        self.site, self.basis, self.coefficients = site, basis, coefficients
        self.place, self._fibres = Place.of(rhs), unfold(rhs)
        left, right = site.left, site.right
        images = contract("tab,bnc,tdc->tnad", left.operator, site.core, right.operator)
        mixed = self.place.put(coefficients).mT @ reshape(images, images.shape[0], -1)
        self._images = reshape(mixed, -1, *images.shape[2:])  # (matrices * basis, left, right)
        self._rhs = reshape(contract("ap,dq->pqad", left.rhs, right.rhs), -1, *images.shape[2:])

    def small_form(self, tests: tuple[Array, Array] | None = None) -> Array:
        """The columns in terms of F's fibres and the images of the basis."""
        both = concat([self._rhs, self._images])
        if tests is not None:
            both = Place.of(tests[0]).put(both)
            both = adjoint(tests[0]) @ absorb_right(both, conj(tests[1]))
        return reshape(both, both.shape[0], -1)

    def lengthened(self, small: Array) -> Array:
        """Columns of the small form at full length."""
        count = self._fibres.shape[1]
        parts = reshape(small[count:, :], -1, self.basis.size, small.shape[1])
        return self._fibres @ small[:count, :] - self.basis.image(parts)

    @cached_property
    def decoupled(self) -> Decoupled:
        site, place = self.site, self.place
        own = to_host(unfold(site.core))
        leading = own[:, np.argmax(np.linalg.norm(own, axis=0))]
        projected = [to_host(matrix) for matrix in self.basis.projected]
        smooth = np.array([leading.conj() @ a @ leading for a in projected])
        smooth /= np.vdot(leading, leading).real or 1
        rough = np.array([np.trace(a) / len(a) for a in projected])
        sides = [to_host(side.operator) for side in (site.left, site.right)]
        means = [np.trace(side, axis1=1, axis2=2) / side.shape[1] for side in sides]
        mixtures = np.stack([self.coefficients @ smooth, self.coefficients @ rough])
        tests, trials = zip(*map(_decoupling, sides, (mixtures * m for m in means[::-1])))
        sides = [test.conj().T @ side @ trial for test, side, trial in zip(tests, sides, trials)]
        diagonals = map(np.linalg.diagonal, sides)
        weights = np.einsum("ta,td,tp->adp", *diagonals, self.coefficients, optimize=True)
        place = place.as_complex() if any(map(np.iscomplexobj, tests)) else place
        small = self.small_form((place.put(tests[0]), place.put(tests[1])))
        weights = weights.reshape(-1, weights.shape[2])
        quotients = np.array([smooth, *self.basis.at_weakest(weights[0])])
        return Decoupled(small, weights, quotients)


def _decoupling(stack: np.ndarray, mixtures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Test and trial vectors in which two combinations of the stack are triangular."""
    first, second = np.tensordot(mixtures / (abs(mixtures).max() or 1), stack, 1)
    with threads_for(25 * len(first) ** 3):
        try:
            return _triangularising(first, second)
        except (np.linalg.LinAlgError, ValueError):  # Any basis is right, if slower.
            return (np.eye(len(first), dtype=stack.dtype),) * 2


def _triangularising(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if all(np.linalg.norm(m - m.conj().T) <= 1e-3 * np.linalg.norm(m) for m in (first, second)):
        sign = np.sign(np.trace(second).real)
        vectors = scipy.linalg.eigh(first, sign * second)[1]
        vectors /= np.linalg.norm(vectors, axis=0)
        return vectors, vectors
    triangle, trials = scipy.linalg.schur(np.linalg.solve(second, first))
    if np.diagonal(triangle, -1).any():
        trials = scipy.linalg.rsf2csf(triangle, trials)[1]
    return np.linalg.qr(second @ trials)[0], trials
