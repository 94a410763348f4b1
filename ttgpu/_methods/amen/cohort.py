"""Descents on one operator and at the same ranks, whose sweeps are taken together."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from ..._backend.arrays import Array, reshape, stack
from ..._backend.place import Place
from ..._backend.random import Gaussians
from ..._tensors.cores import Cores
from ..._tensors.forms import put_tensor
from .solver import LocalSolver
from .sweep import Kind, Sweep, Sweeper
from .system import System, joined, widened


class Swept(NamedTuple):
    sweep: Sweep
    cores: Cores
    solution: Callable[[], Cores]  # the same in the variables of X
    carries: list[Array]  # on the host, with the singular values of X at each bond
    place: Place | None  # where it ran, if it may move


class Cohort:
    """A cohort of one has no axis for its members."""

    def __init__(self, systems: Sequence[System], sweeper: Sweeper) -> None:
        self._first, self._sweeper = systems[0], sweeper
        self._numbers = {system: k for k, system in enumerate(systems)}

    @classmethod
    def of(
        cls,
        systems: Sequence[System],
        starts: Sequence[Cores],
        rank: int,
        solver: LocalSolver,
        place: Place,
        gaussians: Gaussians,
    ) -> "Cohort":
        y = list(map(stack, map(list, zip(*starts)))) if systems[1:] else starts[0]
        y = put_tensor(widened(put_tensor(y, systems[0].problem.place), rank, gaussians), place)
        return cls(systems, Sweeper(joined(systems).moved(place), y, copy.deepcopy(solver)))

    @property
    def solver(self) -> LocalSolver:
        return self._sweeper.solver

    @property
    def likeness(self) -> Hashable:
        return self._sweeper.likeness

    @classmethod
    def gathered(cls, members: dict["Cohort", list[System]]) -> "Cohort":
        """If some have left a cohort, it stays as it is, for them to return to."""
        systems, first = [own for group in members.values() for own in group], next(iter(members))
        if len(systems) == len(members[first]) == len(first._numbers):
            return first
        numbers = {own._sweeper: [own._numbers[s] for s in group] for own, group in members.items()}
        return cls(systems, Sweeper.gathered(numbers))

    def sweep(self, spare: Place | None) -> dict[System, Swept]:
        sweeper = self._sweeper
        place = spare and sweeper.move_if_cheaper(spare)
        sweeps, cores = sweeper.sweeps(0.0, Kind.POLISHING), sweeper.cores
        solutions = functools.cache(functools.partial(_solutions, self._first, cores))
        if len(sweeps) == 1:
            return {self._first: Swept(sweeps[0], cores, solutions, sweeper.carries, place)}

        def member(k: int) -> Swept:
            own, carries = [a[k, ...] for a in cores], [a[k] for a in sweeper.carries]
            return Swept(sweeps[k], own, lambda: [a[k, ...] for a in solutions()], carries, place)

        return {system: member(k) for system, k in self._numbers.items()}


def _solutions(system: System, cores: Cores) -> Cores:
    """X of a batch of Y."""
    fibres = [reshape(y, -1, *y.shape[-2:]) for y in put_tensor(cores, system.problem.place)]
    pairs = zip(system.variables.to_x(fibres), cores)
    return [reshape(x, *y.shape[:-2], *x.shape[1:]) for x, y in pairs]
