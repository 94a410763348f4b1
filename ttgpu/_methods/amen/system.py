"""The equations in the sweeps' own variables and sites, and the way back to X."""

import functools
import math
from collections.abc import Callable

from ..._backend.arrays import Array
from ..._backend.caching import cached_property
from ..._certify.certificate import Certificate
from ..._certify.spectrum import Spectrum
from ..._problem.problem import Problem
from ..._tensors.cores import Cores, full_ranks, ranks_of
from ..._tensors.forms import put_tensor
from ..._tensors.rounding import round_by_qr, rounded
from ..._tensors.sums import as_stack
from ..._tensors.truncation import Accuracy, decomposed
from ..._transforms.preconditioner import Preconditioner
from ..protocol import Goal
from .equations import normal_sites, system_sites
from .options import AMEn
from .sweep import Kind, Sweep, Sweeper

_DEFAULT_MAX_RANK = 128  # where the full rank is out of reach
_FULL_RANK_ENTRIES = 2**20  # of X, up to which the full rank is within reach of a sweep
_FIRST_RANK, _FIRST_TOL = 4, 1e-3
TRIED_RANK = 32  # Below this, slow progress says little: a flat spectrum may be about to end.


class System:
    """LᴴL Y = LᴴF or, with `on_system`, L Y = F."""

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        preconditioner: Preconditioner,
        spectrum: Spectrum,
        options: AMEn,
        *,
        on_system: bool,
    ) -> None:
        self.equation = problem.preconditioned(preconditioner)
        self.max_rank = rank_cap(problem, goal)
        self.preconditioner, self.spectrum, self.on_system = preconditioner, spectrum, on_system
        self._goal, self._options, operator = goal, options, self.equation.operator
        build = system_sites if on_system else normal_sites
        self._sites = build(operator, self.equation.rhs.cores)

    @cached_property
    def size(self) -> float:
        """Of the right-hand side."""
        if self.on_system:
            return self.equation.rhs.norm
        return float(self._rough_rhs[1]) or self.equation.zero.normal

    def begin(self, start: Certificate) -> None:
        """The first sweep sees the right-hand side only through the bases of the start. Random ones
        would be nearly orthogonal to it, the more so as d grows, so X = 0 gets its own."""
        if start.tensor is None:
            first, *others = self._rough_rhs[0]
            y = [0 * first, *others]
        elif not isinstance(y := self.preconditioner.to_y(start.tensor), list):
            # Below its residual, a dense iterate holds errors of full rank.
            reached = start.residual / start.problem.rhs.norm if start.findings.is_regular else 0.0
            y = decomposed(y, Accuracy(max(self._goal.rtol / 10, reached), self.max_rank))
        self.sweeper = Sweeper(
            self._sites,
            y,
            size=self.size,
            is_hermitian=not self.on_system,
            is_singular=self.spectrum.has_kernel or self.equation.operator.is_wide,
            max_rank=self.max_rank,
            enrichment=self._options.enrichment,
            gaussians=self._goal.gaussians,
        )

    def sweep(self, aim: float, kind: Kind) -> tuple[Sweep, Callable[[], Cores]]:
        """One sweep, whose truncations together stay within `aim`, and its Y."""
        root = math.sqrt(len(self._sites))
        # A core underestimates what its truncation adds to the residual, the more so as d grows.
        margin = min(max(root, 2), 5) if self.on_system else 2
        sweep = self.sweeper.sweep(aim / margin / root, kind)
        return sweep, functools.cache(functools.partial(self._y_of, self.sweeper.cores))

    def _y_of(self, cores: Cores) -> Cores:
        cores = put_tensor(cores, self.preconditioner.original.place)
        if max(ranks_of(cores)) > self.max_rank:  # Enrichment may leave the ranks above the cap.
            return round_by_qr([as_stack(cores)], Accuracy(0.0, self.max_rank))
        return cores

    @cached_property
    def _rough_rhs(self) -> tuple[Cores, Array]:
        """The right-hand side at low rank, and its norm."""
        equation = self.equation
        least = max(ranks_of(equation.rhs.cores)) // equation.operator.rank  # that L(X) = F needs
        rank = min(max(least, _FIRST_RANK), TRIED_RANK, self.max_rank)
        rhs = [[site.rhs for site in self._sites]]
        return rounded(rhs, Accuracy(_FIRST_TOL, rank), "auto", self._goal.gaussians, rank)


def is_within_reach(problem: Problem) -> bool:
    """Whether a sweep can afford the full rank."""
    return len(problem.operator.columns) == 2 or problem.operator.unknowns <= _FULL_RANK_ENTRIES


def rank_cap(problem: Problem, goal: Goal) -> int:
    full = max(full_ranks(problem.operator.columns))
    return goal.max_rank or (full if is_within_reach(problem) else _DEFAULT_MAX_RANK)
