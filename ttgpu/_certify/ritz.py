"""The error of preconditioned CG on the normal equations, from its least Ritz value.

With g = Lᴴr, M the preconditioner and θ the least eigenvalue of M⁻¹LᴴL, the distance from the best
fit is at most ‖g‖_M⁻¹ / √θ, and that from the minimiser is ‖g‖_M⁻¹ / θ in the norm of M.
The Lanczos matrix of the steps gives θ, for the directions that F has excited.
"""

import itertools
import math

import numpy as np
import scipy

from .._backend.arrays import Array, adjoint, read, real
from .._backend.caching import cached, cached_property
from .._backend.dense.cg import conjugate_gradients
from .._backend.dense.linalg import cholesky
from .._backend.place import Place
from .._backend.random import fixed_noise
from .._backend.scaling import norm, relative
from .._inverses.inverse import Inverse
from .._inverses.solved import InDouble
from .._operators.normal import Normal
from .._operators.objective import Weighted
from .._problem.problem import Problem
from .._problem.residual import Residual
from .._tensors.forms import Tensor, norm_of
from .._transforms.prepared import Prepared
from .estimators import Estimator

_APART = 0.01  # the least eigenvalue of a Gram matrix of unit diagonal whose columns are well apart
_VANISHED = 1e-3  # Noise has less than this of a given direction once in a thousand.


class Lanczos:
    """The tridiagonal matrix that the coefficients of CG make up."""

    def __init__(self) -> None:
        self._quotients: list[float] = []  # 1 / α
        self._ratios: list[float] = []  # β

    def __len__(self) -> int:
        return len(self._quotients)

    def extend(self, before: float, curvature: float, after: float) -> None:
        self._quotients.append(curvature / before)
        self._ratios.append(after / before)

    @property
    def least(self) -> float:
        quotients, ratios = np.array(self._quotients), np.array(self._ratios[:-1])
        diagonal = quotients + np.append(0, ratios * quotients[:-1])
        beside = np.sqrt(ratios) * quotients[:-1]
        [value] = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0), False)
        return max(float(value), np.finfo(float).eps * quotients[0])


def ritz_error(inverse: Inverse, gradient: float, least: float, size: float) -> float:
    """The relative error of an X of this size, whose gradient has this norm under M⁻¹."""
    return relative(gradient / least * inverse.growth[1] / math.sqrt(inverse.rank), size)


class RitzEstimator(Estimator):
    has_full_row_rank = has_kernel = is_blurred = False

    def __init__(self, problem: Problem, inverse: Inverse, least: float) -> None:
        """`inverse` is M⁻¹, and `least` is θ."""
        super().__init__(problem)
        self.preconditioner, self._inverse, self._least = inverse.preconditioner, inverse, least
        self._latest: tuple[Residual, float] | None = None

    @cached_property
    def fit(self) -> float:
        return min(
            norm(self._inverse.coordinates(self.problem.equation.image)), self.problem.rhs.norm
        )

    @property
    def sensitivity(self) -> float:
        return ritz_error(self._inverse, 1.0, self._least**0.25, 1.0)

    def fit_error(self, seen: Residual) -> float:
        return self._gradient(seen) / math.sqrt(self._least)

    def error(self, x: Tensor, seen: Residual) -> float:
        """The roundoff of the Gram blocks does not show in the gradient, so it is added."""
        hidden = self.problem.place.eps * self._inverse.condition**2 / self._least
        return ritz_error(self._inverse, self._gradient(seen), self._least, norm_of(x)) + hidden

    def in_double(self, problem: Problem) -> Estimator:
        return RitzEstimator(problem, InDouble(self._inverse, problem.operator), self._least)

    def _gradient(self, seen: Residual) -> float:
        if self._latest is None or self._latest[0] is not seen:
            self._latest = seen, norm(self._inverse.coordinates(seen.gradient))
        return self._latest[1]

    def _has_its_rank_in(self, double: Prepared) -> bool:
        return True


@cached
def is_plainly_regular(prepared: Prepared) -> bool:
    """Whether the factors of the data alone show that L has no weak direction: those of one mode
    have ranges well apart, so terms cannot cancel, and the first term has full rank."""
    data = prepared.operator.parts[0]
    xp, tall = data.place.xp, [m for m in data.modes if m.rows >= m.terms * m.columns]
    if not (tall and data.is_sum) or any(mode.stays_as_it_is for mode in data.modes):
        return False
    if isinstance(data, Weighted) and float(xp.min(abs(data.roots))) ** 2 < _APART:
        return False
    apart = min(tall, key=lambda mode: mode.columns / mode.rows)
    firsts = (mode.array[0, ...] for mode in data.modes if mode is not apart)
    grams = itertools.chain([apart.joined_gram], (adjoint(a) @ a for a in firsts))
    return all(map(_is_well_apart, grams))


def _is_well_apart(gram: Array) -> bool:
    """A Cholesky factorisation exists only if no eigenvalue is below the shift."""
    place = Place.of(gram)
    shift = _APART * real(place.xp.linalg.diagonal(gram))
    return cholesky(gram - place.eye(gram.shape[0]) * shift) is not None


def least_by_probe(prepared: Prepared, inverse: Inverse, steps: int) -> float | None:
    """θ from a right-hand side of noise, which excites every direction. None if that is not solved
    for within so many steps: then L may have a kernel."""
    place, normal, lanczos = prepared.operator.place, Normal(prepared.operator).apply, Lanczos()
    noise = fixed_noise(place, 1, inverse.rank)
    search = conjugate_gradients(
        lambda y: inverse.coordinates(normal(inverse.preimage(y))), lambda r: r, 0 * noise, noise
    )
    for step in itertools.islice(search, steps):
        before, curvature, after = read([step.before, step.curvature, step.after])
        if not curvature > 0:
            break
        lanczos.extend(before, curvature, after)
        if after < _VANISHED**2:
            return lanczos.least
    return None
