"""One sweep of AMEn: solve for each core in turn, truncate it, and enrich it with the residual.

A second train Z follows the residual. Each interface tests against the basis of X and that of Z
side by side, so one product gives the local residual, the enrichment and the next core of Z.
"""

import copy
import enum
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from ..._backend.arrays import (
    Array,
    concat,
    conj,
    inner,
    matmul,
    read_arrays,
    real,
    reshape,
    row_inner,
    spans,
    squared_norm,
    stack,
    to_host,
    total,
)
from ..._backend.costs import cheaper
from ..._backend.dense.linalg import qr, svd
from ..._backend.forecast import Work, seconds
from ..._backend.gpu import cuda
from ..._backend.place import Place
from ..._backend.random import Gaussians
from ..._operators.blocks import TermBlocks
from ..._operators.interfaces import LocalOperator, closed, opened
from ..._tensors.cores import Cores, absorb_left, mirrored, ranks_of, unfolded
from ..._tensors.truncation import rank_for
from .local import Jacobi
from .sites import Sites
from .solver import LocalSolver

# A core is cut at this fraction of its residual, which the sweep leaves anyway. Where the local
# solves struggle, most of what lies below the larger fraction is their error, and no rank of X.
_DROPPED, _DROPPED_IF_STRUGGLING = 0.02, 0.3
_NOISE = 4  # times eps ‖X‖: a part of the residual that no product with X resolves
_FEW_MODES = 10
_TINY_CORE = 24  # mode size times rank
_SWEEPS_TO_COME = 3


class Kind(enum.Enum):
    GROWING = enum.auto()  # truncates each core, and enriches it
    POLISHING = enum.auto()  # keeps the ranks and Z as they are, for half the work
    CLOSING = enum.auto()  # truncates, and no more than the tolerance allows


@dataclass(frozen=True)
class Sweep:
    """What one sweep achieved, by its own estimates."""

    residual: float  # the largest of the cores' residuals, each a projection of the true one
    total: float  # the root of the sum of their squares
    gain: float  # what the local solves have added to `fitted`, after the first core
    fitted: float  # 2 Re⟨X, b⟩ − ⟨X, A X⟩
    size: float  # ‖X‖
    rank: int  # before enrichment
    seconds: float  # by count
    eps: float  # of its arithmetic


class Growth(NamedTuple):
    """What sweeps need in order to change the ranks."""

    enrichment: int
    max_rank: int
    size: float  # of the right-hand side
    gaussians: Gaussians


class _Visit(NamedTuple):
    """Squared norms of residuals, left on the device."""

    whole: Array  # against the bases of X and Z
    progress: list[Array]  # before and after an iterative local solve, or nothing
    gain: Array
    fitted: Array | None = None
    rank: int = 0


@dataclass(frozen=True)
class _Bond:
    operator: Array  # (operator bond, rank of X, rank of X + rank of Z)
    loads: list[Array]  # the same, with the rank of each load first


def sweep_work(shapes: list[tuple[int, ...]], bond: int, steps: int) -> Work:
    """Of one sweep over cores of these shapes, with an operator of rank `bond`."""
    products = sum(bond * a * n * b * (a + n + b) for a, n, b in shapes)
    decomposing = sum(20 * a * n * b * b for a, n, b in shapes)
    visit = Work(calls=55 + 7 * steps, decompositions=3)
    return visit * len(shapes) + Work(
        multiplications=(steps + 3) * products + decomposing,
        decomposed_entries=sum(min(a * n, b) ** 2 for a, n, b in shapes),
    )


def sweep_seconds(place: Place, shapes: list[tuple[int, ...]], bond: int, steps: int) -> float:
    """Its products are small, and run at a third of the speed of large ones."""
    work = sweep_work(shapes, bond, steps)
    return seconds(
        place, 3 * work.calls, 3 * work.multiplications, decompositions=work.decompositions
    )


class Sweeper:
    """Sweeps always run left to right; between them, everything is mirrored.

    Without `growth` there is no Z, and every sweep must be a polishing one. Then the sites and the
    cores may hold a batch of right-hand sides, whose local systems all take the same steps.
    """

    def __init__(
        self, sites: Sites, cores: Cores, solver: LocalSolver, growth: Growth | None = None
    ) -> None:
        self._place, self.solver, self._growth = Place.of(cores[0]), solver, growth
        self._sites, self._other_sites = sites.forth, sites.back
        self._cores, self._is_mirrored = list(cores), False
        first, last = (own[0].ends(2 if growth else 1) for own in (sites.forth, sites.back))
        self._bonds = [_Bond(first[0], first[1:])] * len(cores) + [_Bond(last[0], last[1:])]
        # The cores of Z, as each direction last left them.
        self._followers: list[Array] = [None] * len(cores)
        self._other_followers = list(self._followers)
        self._carries: list[Array] = [None] * (len(cores) - 1)
        # Those of the last sweep by bond, unless there is growth.
        self.carries: list[np.ndarray] = []
        self._batch = tuple(cores[0].shape[:-3])
        self._fitted = np.full(math.prod(self._batch), -math.inf)
        self._rank, self._last_square = max(ranks_of(cores)), 0.0

        self._mirror()
        for k, site in enumerate(self._sites[:-1]):
            bond = self._bonds[k]
            if growth:
                rows = (bond.operator.shape[2] - bond.operator.shape[1]) * site.blocks.size
                self._followers[k] = _tests(growth.gaussians.draw(rows, growth.enrichment))
            basis, carry = qr(unfolded(self._cores[k], 2))
            partial = opened(bond.operator, site.blocks, basis)
            self._advance(k, [partial], site.opened(bond.loads), basis, carry)
        self._mirror()
        if sites.cross and all(isinstance(site.blocks, TermBlocks) for site in self._sites):
            blocks = cast(TermBlocks, self._sites[0].blocks)
            solver.skip_if_weak(sites.cross, blocks, self._bonds[1].operator)

    @property
    def cores(self) -> Cores:
        return mirrored(self._cores) if self._is_mirrored else list(self._cores)

    @property
    def likeness(self) -> Hashable:
        """Equal for sweepers of one operator whose members can be gathered."""
        return self._is_mirrored, ranks_of(self._cores), self._place

    @staticmethod
    def gathered(members: dict["Sweeper", list[int]]) -> "Sweeper":
        """A copy of these members of each batch. They take the steps of the neediest."""
        fork = copy.copy(max(members, key=lambda own: own.solver.pace.steps))
        place, count = fork._place, sum(map(len, members.values()))
        fork._batch, fork.solver = (count,) * (count > 1), copy.deepcopy(fork.solver)
        chosen = [place.upload(np.array(numbers)) for numbers in members.values()]

        def taken(arrays: Sequence[Array], axis: int) -> Array:
            parts = [
                place.xp.take(array, numbers, axis=axis)
                if own._batch
                else place.xp.expand_dims(array, axis=axis)
                for own, array, numbers in zip(members, arrays, chosen)
            ]
            whole = concat(parts, axis)
            return reshape(whole, *whole.shape[:axis], *fork._batch, *whole.shape[axis + 1 :])

        loads = [
            [taken([load.core for load in alike], 1) for alike in zip(*(s.loads for s in sites))]
            for sites in zip(*(own._unmirrored.forth for own in members))
        ]
        forth, back, _ = fork._unmirrored.with_loads(loads)
        fork._sites, fork._other_sites = (back, forth) if fork._is_mirrored else (forth, back)
        fork._cores = [taken(cores, 0) for cores in zip(*(own._cores for own in members))]
        fork._bonds = [
            _Bond(
                taken([bond.operator for bond in bonds], 1),
                [taken(alike, 1) for alike in zip(*(bond.loads for bond in bonds))],
            )
            for bonds in zip(*(own._bonds for own in members))
        ]
        fork._fitted = np.concatenate([own._fitted[numbers] for own, numbers in members.items()])
        fork._carries = list(fork._carries)
        return fork

    @property
    def _unmirrored(self) -> Sites:
        forth, back = (self._sites, self._other_sites)[:: -1 if self._is_mirrored else 1]
        return Sites(forth, back)

    def move_if_cheaper(self, gpu: Place) -> Place:
        """Go on on the GPU once the ranks repay it. Returns the place of the next sweep."""
        if self._place.is_host:
            shapes, bond, steps = self._sizes
            loads = sum(load.core.nbytes for site in self._sites for load in site.loads)
            blocks = bond * sum(size**2 for _, size, _ in shapes) * self._place.itemsize
            work = sweep_work(shapes, bond, steps) * _SWEEPS_TO_COME
            work = work._replace(multiplications=work.multiplications * math.prod(self._batch))
            if cheaper(gpu, work, {self._place: 2 * (blocks + loads)}) == gpu:
                self._move(gpu)
        return self._place

    @property
    def _sizes(self) -> tuple[list[tuple[int, ...]], int, int]:
        bond = max(site.blocks.bonds[1] for site in self._sites)
        return [core.shape[-3:] for core in self._cores], bond, self.solver.pace.steps

    def _move(self, place: Place) -> None:
        self._place, put = place, place.put
        self._sites, self._other_sites = (
            [site.moved(place) for site in sites] for sites in (self._sites, self._other_sites)
        )
        self._cores, self._followers, self._other_followers = (
            [array if array is None else put(array) for array in arrays]
            for arrays in (self._cores, self._followers, self._other_followers)
        )
        self._bonds = [_Bond(put(b.operator), list(map(put, b.loads))) for b in self._bonds]

    def sweep(self, cut: float, kind: Kind) -> Sweep:
        return self.sweeps(cut, kind)[0]

    def sweeps(self, cut: float, kind: Kind) -> list[Sweep]:
        """One for each of the batch. Each truncation may add `cut` to the residual."""
        before = list(self._cores), list(self._bonds), list(self._followers)
        sites, solver = [*self._sites, *self._other_sites], dict(vars(self.solver))
        rotations = [site.rotation for site in sites]
        with cuda.unchecked(self._cores[0]):  # A decomposition that fails spoils the residual.
            sweeps = self._swept(cut, kind)
        if not all(math.isfinite(sweep.residual) for sweep in sweeps):
            self._cores, self._bonds, self._followers = before
            vars(self.solver).update(solver)
            for site, rotation in zip(sites, rotations):
                # A trial of the bases may have failed earlier, and spoilt nothing then.
                is_sound = rotation and math.isfinite(float(squared_norm(rotation.basis)))
                site.rotation = rotation if is_sound else None
            sweeps = self._swept(cut, kind)
        self._mirror()
        return sweeps

    def _swept(self, cut: float, kind: Kind) -> list[Sweep]:
        visits: list[_Visit] = []
        work, count = sweep_seconds(self._place, *self._sizes), len(self._sites)
        for k in range(count):
            visits.append(self._visit(k, cut, kind, visits[-1].whole if k else self._last_square))
        wholes, progress, gains, fits, ranks = zip(*visits)
        last = reshape(self._cores[-1], *self._batch, -1)
        scalars = [fits[-1], row_inner(last, last), *gains, *itertools.chain(wholes, *progress)]
        numbers, *carries = read_arrays([stack(scalars), *self._carries * (not self._growth)])
        self.carries = carries[:: -1 if self._is_mirrored else 1]
        numbers = numbers.real.astype(float).reshape(len(scalars), -1)  # a column for each
        (fitted, square), gain, whole, solves = np.split(numbers, [2, 2 + count, 2 + 2 * count])
        if np.isfinite(whole).all():
            slack = self._place.eps**0.75 * abs(fitted) + count * cut**2
            has_gained = bool(np.all(fitted - self._fitted >= gain.sum(axis=0) / 2 - slack))
            self.solver.adapt(solves[::2].sum(), solves[1::2].sum(), has_gained=has_gained)
            self._last_square, self._fitted = float(whole[-1, 0]), fitted
        if kind is not Kind.POLISHING:
            self._rank = max(*ranks, 1)
        norms = np.sqrt([whole.max(axis=0), whole.sum(axis=0), square])
        figures = np.transpose([*norms[:2], gain[1:].sum(axis=0), fitted, norms[2]]).tolist()
        return [
            Sweep(a, b, c, d, e, self._rank, work, self._place.eps) for a, b, c, d, e in figures
        ]

    def _visit(self, k: int, cut: float, kind: Kind, sum_of_squares: Array | float) -> _Visit:
        """`sum_of_squares` is the squared residual that the last visit has left."""
        site, before, after, core = self._sites[k], *self._bonds[k : k + 2], self._cores[k]
        rank, size, following = core.shape[-3:]
        self._place.require(
            8 * max(site.blocks.bonds) * math.prod(core.shape),
            f"An AMEn sweep at rank {max(rank, following)}",
            "Lower max_rank",
        )
        operator = LocalOperator(before.operator, site.blocks, after.operator)
        loads = site.opened(before.loads)
        rows, target = rank * size, total(map(closed, loads, after.loads))
        x = unfolded(core, 2)
        galerkin = operator.against_trial_bases() if self._growth else operator
        inside = target[..., :rows, :following] - galerkin(x)
        asked = _inner(inside, inside)
        local, correction, progress = self._solve(k, galerkin, inside, asked)
        x, gain = x + correction, _inner(correction, inside)
        if k == len(self._sites) - 1:
            self._cores[k] = reshape(x, *core.shape)
            residual = target - operator(x)
            fitted = _inner(x, (target + residual)[..., :rows, :following])
            return _Visit(_inner(residual, residual), progress, gain, fitted)
        if kind is Kind.POLISHING or (growth := self._growth) is None:
            basis, carry = qr(x)
            partial = operator.partial(basis)
            self._advance(k, [partial], loads, basis, carry)
            if self._growth:
                asked = squared_norm(target - closed(partial, matmul(carry, operator.right)))
            return _Visit(asked, progress, gain)

        left, carry = self._truncated(growth, local(), x, sum_of_squares + asked, cut, kind)
        kept = left.shape[1]
        partials = [operator.partial(left)]  # They serve the residual, and then the next bond.
        residual = target - closed(partials[0], matmul(carry, operator.right))
        # The fit that a sweep reports is that of its enriched train, so that must keep to the cap.
        added = residual.shape[1] - following
        added = min(added, growth.max_rank - kept) if self.solver.is_hermitian else added
        if kind is Kind.GROWING and kept < rows and added > 0:
            basis = qr(concat([left, residual[:rows, following : following + added]], axis=1))[0]
            basis[:, :kept] = left  # The QR has changed only their signs.
            partials.append(operator.partial(basis[:, kept:]))
            left, carry = basis, matmul(self._place.eye(basis.shape[1], kept), carry)
        # A bond that kept all it had is still short of rank, so it grows geometrically.
        width = max(kept // 2 if kept == following else 0, self._least_width(growth, size))
        self._followers[k] = _tests(_follower(residual[rows:, :], following, width))
        self._advance(k, partials, loads, left, carry)
        return _Visit(squared_norm(residual), progress, gain, rank=kept)

    def _solve(
        self, k: int, operator: LocalOperator, residual: Array, asked: Array
    ) -> tuple[Callable[[], Jacobi], Array, list[Array]]:
        """The preconditioned operator at core k, a correction to that core, and its progress."""
        solver, sites = self.solver, (self._sites[k], self._other_sites[-1 - k])
        if k == len(self._sites) // 2:
            solver.try_bases(operator, residual, *sites)
        preconditioned = functools.partial(solver.preconditioned, operator, *sites)
        if (correction := solver.directly(operator, residual)) is not None:
            return preconditioned, correction, []
        correction, left_over = solver.by_steps(local := preconditioned(), residual)
        return lambda: local, correction, [asked, left_over]

    def _truncated(
        self, growth: Growth, local: Jacobi, x: Array, sum_of_squares: Array, cut: float, kind: Kind
    ) -> tuple[Array, Array]:
        """x ≈ basis @ carry, cut by what each singular pair adds to the residual."""
        left, values, right = svd(x)
        carry = values[:, None] * right
        totals = stack([squared_norm(values), sum_of_squares])
        *squared_norms, square, sum_of_squares = to_host(
            concat([local.squared_norms(left, carry), totals])
        )
        if math.isnan(sum(squared_norms)):  # Bases that have failed must spoil the sweep.
            return left, math.nan * carry
        budget = cut**2 + (_NOISE * self._place.eps) ** 2 * square
        if kind is not Kind.CLOSING:
            solver = self.solver
            is_struggling = solver.pace.is_struggling and solver.is_hermitian
            # On a system itself the residual may far exceed F, and is then no measure of smallness.
            most = math.inf if solver.is_hermitian else (0.1 * growth.size) ** 2
            dropped = _DROPPED_IF_STRUGGLING if is_struggling else _DROPPED
            budget += dropped**2 * min(sum_of_squares, most)
        kept = rank_for(np.array(squared_norms), budget, growth.max_rank)
        return left[:, :kept], carry[:kept, :]

    def _least_width(self, growth: Growth, size: int) -> int:
        """The fewest directions that enrichment adds. A square system with many modes needs more
        of them to gain a digit a sweep, and at a tiny mode they cost next to nothing."""
        if self.solver.is_hermitian:
            return growth.enrichment
        more = growth.enrichment // 2 if len(self._sites) > _FEW_MODES else 0
        return max(growth.enrichment + more, _TINY_CORE // size)

    def _advance(
        self, k: int, partials: list[Array], loads: list[Array], basis: Array, carry: Array
    ) -> None:
        """Fix core k as `basis`, pass `carry` on, and test the next bond with X and Z.

        `partials` are the operator's, for one group of the basis's columns after another.
        """
        self._cores[k] = reshape(basis, *self._cores[k].shape[:-1], -1)
        self._cores[k + 1], self._carries[k] = absorb_left(carry, self._cores[k + 1]), carry
        tests = conj(basis), self._followers[k]
        self._bonds[k + 1] = _Bond(
            self._tested(partials, *tests), [self._tested([own], *tests) for own in loads]
        )

    def _tested(self, parts: list[Array], tests: Array, follower: Array | None) -> Array:
        if follower is None:
            return matmul(parts[0], tests)
        (rows, rank), pieces = tests.shape, spans(part.shape[1] for part in parts)
        both = self._place.empty(parts[0].shape[0], pieces[-1].stop, rank + follower.shape[1])
        for part, own in zip(parts, pieces):
            matmul(part[..., :rows], tests, both[:, own, :rank])
            matmul(part[..., rows:], follower, both[:, own, rank:])
        return both

    def _mirror(self) -> None:
        self._sites, self._other_sites = self._other_sites, self._sites
        self._cores, self._is_mirrored = mirrored(self._cores), not self._is_mirrored
        self._followers, self._other_followers = self._other_followers, self._followers
        self._bonds.reverse()


def _inner(a: Array, b: Array) -> Array:
    """The real part, of two matrices or of each pair in a batch."""
    if a.ndim == 2:
        return real(inner(a, b))
    return row_inner(reshape(a, a.shape[0], -1), reshape(b, a.shape[0], -1))


def _follower(residual: Array, rank: int, width: int) -> Array:
    """`width` columns of a residual: those tested against Z, and then against X's `rank`."""
    own = residual[:, rank : min(rank + width, residual.shape[1])]
    missing = min(width - own.shape[1], rank)
    return concat([own, residual[:, :missing]], axis=1) if missing > 0 else own


def _tests(follower: Array) -> Array:
    return conj(qr(follower)[0])
