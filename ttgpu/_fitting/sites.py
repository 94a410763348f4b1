"""One mode's part in the samples: its products with a core, and the least squares step for it.

An interface holds the product of the cores on one side at every sample, shaped (operator bond,
rank, outputs, samples). On the side that lacks the outputs' mode, that axis has size one. The
samples come last, so that every elementwise loop is long.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from .._backend.arrays import Array, blocks, permute
from .._backend.dense.cg import Map, conjugate_gradients
from .._backend.place import Place
from .._operators.interfaces import LocalOperator
from .slices import block_length

FIRST_STEPS, _MOST_STEPS = 10, 200  # of conjugate gradients
_DROP = 0.01  # More is wasted while the other cores are wrong.


@dataclass(frozen=True)
class LocalProblem:
    """Minimise ‖values − left · core · right‖² + Σ ridge |core|² + the penalties."""

    left: Array
    right: Array
    values: Array  # (outputs, samples)
    ridge: Array
    penalties: list[LocalOperator]
    pull: Array  # of their targets, shaped as the core
    steps: int  # for an iteration
    within: Array | None = None  # a ridge matrix for each column, on the bond without the outputs

    def mirrored(self) -> "LocalProblem":
        ridge, pull = (permute(own, 2, 1, 0) for own in (self.ridge, self.pull))
        penalties = [LocalOperator(p.right, p.blocks.mirrored(), p.left) for p in self.penalties]
        return replace(
            self, left=self.right, right=self.left, ridge=ridge, penalties=penalties, pull=pull
        )


class LocalSolution(NamedTuple):
    core: Array
    squares: list[Array]  # of an iteration's residual, before its first step and after each


class SampleSite(Protocol):
    def mirrored(self) -> Self: ...

    def advanced(self, left: Array, core: Array) -> Array: ...

    def solved(self, step: LocalProblem, core: Array) -> LocalSolution: ...


def sample_blocks(interface: Array, width: int) -> list[slice]:
    return blocks(interface.shape[-1], block_length(Place.of(interface), width))


def descended(normal: Map, precondition: Map, rhs: Array, x: Array, count: int) -> LocalSolution:
    """So many steps of conjugate gradients from the core's last value, without a wait."""
    squares = []
    for step in itertools.islice(
        conjugate_gradients(normal, precondition, x, rhs - normal(x)), count
    ):
        squares.append(step.before)
    return LocalSolution(step.x, [*squares, step.after])


def steps_after(squares: np.ndarray) -> int:
    """For the next solve of a core: as many as this one needed, or else twice as many."""
    enough = np.flatnonzero(squares[1:] <= _DROP**2 * squares[0])
    return int(enough[0]) + 1 if enough.size else min(2 * len(squares), _MOST_STEPS)
