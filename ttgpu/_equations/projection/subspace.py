"""A square equation restricted to one basis in each sparse mode, and the growth of those bases."""

import math

import numpy as np

from ..._backend.arrays import Array, adjoint, concat, is_complex, real, to_host
from ..._backend.dense.contract import mode_product, unfold
from ..._backend.dense.linalg import eigh
from ..._backend.scaling import norm
from ..._inverses.shifted import Shifted, shifted_mode
from ..._methods.protocol import Goal
from ..._operators.distinct import Distinct
from ..._operators.modes import Mode
from ..._operators.operator import Operator
from ..._tensors.cores import Cores
from ..._tensors.forms import transformed, zero_padded
from ..._tensors.truncation import leading_basis
from .basis import TrialBasis
from .directions import LocalResidual, sites_of
from .forms import GalerkinForm
from .shifts import ShiftPool

_LEAST_PROJECTED, _DENSEST_PROJECTED = 64, 0.1  # rows, and the share of entries that are not zero
_ESTIMATE_SAMPLES = 8
_SPARE_SAMPLES = 8  # of the residual for each shift, beyond what it gave last time
_LEAST_ADDED = 0.03  # A direction is added if it is at least this part of the largest.


class Subspace:
    def __init__(self, form: GalerkinForm, goal: Goal) -> None:
        operator, rhs, start = form.prepared.operator, form.rhs, form.start
        self._operator, self._rhs, self._gaussians = operator, rhs, goal.gaussians
        self._modes: dict[int, tuple[TrialBasis, Distinct]] = {}
        self.bases: list[TrialBasis] = []
        for j, mode in enumerate(operator.modes):
            if _is_worth_projecting(mode):
                self._modes[j] = basis, _ = self._basis_for(
                    *shifted_mode(form.prepared, j), goal.is_repeated
                )
                for cores in filter(None, (rhs, start)):
                    basis.extend(leading_basis(unfold(cores[j]), 0.0, None))

    @property
    def size(self) -> int:
        return max(basis.size for basis in self.bases)

    @property
    def seconds(self) -> float:
        """Counted for all factorisations and solves so far."""
        return sum(basis.shifts.shifted.seconds for basis in self.bases)

    def operator(self) -> Operator:
        modes = list(self._operator.modes)
        for j, (basis, distinct) in self._modes.items():
            modes[j] = Mode(distinct.factors_from(basis.projected))
        return Operator([mode.dense() for mode in modes])

    @property
    def columns(self) -> list[Array | None]:
        """The basis of each mode, or None where it is not projected."""
        count = len(self._operator.modes)
        return [self._modes[j][0].columns if j in self._modes else None for j in range(count)]

    def restricted(self, cores: Cores) -> Cores:
        return transformed(cores, [v if v is None else adjoint(v) for v in self.columns])

    def residuals(self, operator: Operator, rhs: Cores, cores: Cores) -> list[LocalResidual]:
        """Of each projected mode, for a solution of the restricted equation."""
        return [
            LocalResidual(site, self._modes[j][0], self._modes[j][1].coefficients, self._rhs[j])
            for j, site in enumerate(sites_of(operator, rhs, cores))
            if j in self._modes
        ]

    def norms_outside(self, residuals: list[LocalResidual]) -> list[float]:
        """Estimates of the parts of the residuals that only other bases can remove."""
        samples = (self._sampled(r, r.small_form(), _ESTIMATE_SAMPLES) for r in residuals)
        return [norm(r.basis.outside(sample)) for r, sample in zip(residuals, samples)]

    def extend(
        self, residuals: list[LocalResidual], norms: list[float], negligible: float, unused: float
    ) -> Cores:
        """Adds sparse solves with the leading directions of the residuals to the bases, which first
        lose those in which X is below `unused`. Returns X in the new bases."""
        ranked = [residuals[k] for k in np.argsort(norms, kind="stable")[::-1]]
        cores = list(ranked[0].site.cores)
        for basis, blocks in self._new_columns(ranked, negligible).items():
            own = [residual for residual in residuals if residual.basis is basis]
            fibres = concat([unfold(residual.site.core) for residual in own], axis=1)
            kept = basis.shrink(fibres, unused)
            basis.extend(concat([*blocks, self._operator.place.put(basis.probe)], axis=1))
            for j in (residual.site.number for residual in own):
                core = cores[j] if kept is None else mode_product(adjoint(kept), cores[j])
                (cores[j],) = zero_padded([core], (basis.size,))
        return cores

    def _new_columns(
        self, ranked: list[LocalResidual], negligible: float
    ) -> dict[TrialBasis, list[Array]]:
        """For each basis that needs any, a block for each shift. The largest residual is first."""
        found = {}
        for basis in self.bases:
            # Modes that share a basis often have the same residual, so the larger half serves.
            own = [residual for residual in ranked if residual.basis is basis]
            found[basis] = self._directions(basis, own[: (len(own) + 1) // 2])
        top = max(sizes[0] for directions in found.values() for sizes, _ in directions.values())
        floor, blocks = (
            min(max(_LEAST_ADDED * top, negligible), top / 2),
            dict[TrialBasis, list[Array]](),
        )
        for basis, directions in found.items():
            least = 0 if basis.demand else 1  # Each basis must meet a sparse solve, for its probe.
            for shift, (sizes, vectors) in directions.items():
                basis.demand[shift] = wanted = max(int(np.sum(sizes > floor)), least)
                if wanted:
                    blocks.setdefault(basis, []).append(basis.solved(shift, vectors[:, :wanted]))
        return blocks

    def _directions(
        self, basis: TrialBasis, residuals: list[LocalResidual]
    ) -> dict[int, tuple[np.ndarray, Array]]:
        """For each shift, the singular values and left vectors of its part of the residuals."""
        place = self._operator.place
        parts: dict[int, list[tuple[LocalResidual, Array]]] = {}
        for residual in residuals:
            small, weights, smooth = residual.decoupled
            stiffest = basis.shifts.stiffest(weights[0])
            shifts = basis.shifts.assigned(weights, smooth)
            for shift in np.unique(shifts).tolist():
                chosen = place.upload(np.flatnonzero(shifts == shift))
                columns = place.xp.take(small, chosen, axis=1)
                if is_complex(columns) and not is_complex(basis.columns):
                    columns = concat([real(columns), place.xp.imag(columns)], axis=1)
                for number in {shift, shift if stiffest is None else stiffest}:
                    parts.setdefault(number, []).append((residual, columns))
        directions = {}
        for shift, pairs in parts.items():
            width = (_SPARE_SAMPLES + 3 * basis.demand.get(shift, basis.size) // 2) // len(pairs)
            samples = [self._sampled(r, columns, width + 1) for r, columns in pairs]
            block = basis.outside(concat(samples, axis=1))
            squared_norms, vectors = eigh(adjoint(block) @ block)
            sizes = np.sqrt(abs(to_host(squared_norms)))
            directions[shift] = (
                sizes,
                block @ vectors[:, : int(np.sum(sizes >= _LEAST_ADDED * sizes[0]))],
            )
        return directions

    def _sampled(self, residual: LocalResidual, small: Array, count: int) -> Array:
        """Columns at full length, with about the norm and the leading directions of `small`'s."""
        if small.shape[1] > count:
            small = small @ self._gaussians.draw(small.shape[1], count) / math.sqrt(count)
        return residual.lengthened(small)

    def _basis_for(
        self, distinct: Distinct, shifted: Shifted, keep: bool
    ) -> tuple[TrialBasis, Distinct]:
        """Modes with the same matrices share one."""
        for basis in self.bases:
            if basis.shifts.shifted is shifted:
                return basis, distinct
        shifts = ShiftPool(distinct.on_host, shifted, keep=keep)
        self.bases.append(TrialBasis(distinct, shifts, self._operator.place))
        return self.bases[-1], distinct


def _is_worth_projecting(mode: Mode) -> bool:
    if mode.is_large or mode.rows < _LEAST_PROJECTED:
        return mode.is_large
    filled = mode.place.xp.count_nonzero(mode.array)
    return int(filled) <= _DENSEST_PROJECTED * mode.terms * mode.rows**2
