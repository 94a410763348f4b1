"""Where each phase of a solve runs. Under "auto" a GPU gets only the phases that repay it."""

import contextlib
import math
import operator
from dataclasses import dataclass

from .._backend.arrays import entries_of
from .._backend.costs import cheaper
from .._backend.forecast import Work
from .._backend.place import Place
from .._methods.amen.sweep import sweep_work
from .._operators.modes import Mode
from .._tensors.cores import core_shapes, ranks_of
from .._tensors.forms import Tensor, arrays_of
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker
from .._transforms.reduction import pays_to_reduce

# Counted on typical solves.
_REDUCING_A_MODE = Work(calls=60, decompositions=1)
_PREPARING_A_MODE = Work(calls=200, decompositions=8)
_DENSE_STEP, _DENSE_STEPS, _SWEEPS = Work(calls=70), 20, 7
_BASIS = 100
_PROJECTING = Work(calls=20_000, decompositions=500, decomposed_entries=50 * _BASIS**2)
_NARROW = 100  # columns. A narrower product is bound by memory, and no faster.
_LARGEST_DENSE = 2**17  # unknowns, of a problem with many modes that is still solved densely
_FIRST_RANK = 8


@dataclass(frozen=True)
class Placement:
    home: Place  # where the solution is delivered
    reduction: Place
    iteration: Place
    spare: Place | None = None  # a GPU, to which sweeps may move as their ranks grow

    def scope(self) -> contextlib.AbstractContextManager[None]:
        return (self.home if self.home.is_cuda else self.iteration).scope()

    def as_double(self) -> "Placement":
        """With all work in double precision, each phase where it was. X is delivered as before."""
        return Placement(self.home, self.reduction.as_double(), self.iteration.as_double())

    def in_double(self) -> "Placement":
        """With all work in double precision, on the host. X is delivered as before."""
        host = self.home.host().as_double()
        return Placement(self.home, host, host)

    @classmethod
    def cheapest(
        cls, gpu: Place, modes: list[Mode], rhs: list[Tensor], max_rank: int | None
    ) -> "Placement":
        """`modes` holds the factors as they came."""
        given = {id(factor): factor for mode in modes for factor in mode.factors}
        given |= {id(array): array for tensor in rhs for array in arrays_of(tensor)}
        bytes_at = {gpu: 0.0, gpu.host(): 0.0}
        for array in given.values():
            place = gpu if Place.of(array).is_cuda else gpu.host()
            bytes_at[place] += gpu.itemsize * math.prod(entries_of(array).shape)
        reducing, iterating = reduction_work(modes, rhs), iteration_work(modes, rhs, max_rank)
        if not reducing.calls:
            reduction = iteration = cheaper(gpu, iterating, bytes_at)
        else:
            iteration = cheaper(gpu, iterating, {})
            reduction = cheaper(gpu, reducing, bytes_at)
        return cls(gpu, reduction, iteration, gpu if iteration.is_host else None)

    def delivered(self, x: TensorTrain | Tucker) -> TensorTrain | Tucker:
        put = self.home.put
        if isinstance(x, Tucker):
            return Tucker(put(x.core), map(put, x.factors), copy=False)
        cores = list(map(put, x.cores))
        return x if all(map(operator.is_, cores, x.cores)) else TensorTrain(cores, copy=False)


def reduction_work(modes: list[Mode], rhs: list[Tensor]) -> Work:
    work, shape = Work(), [mode.rows for mode in modes]
    for j, mode in enumerate(modes):
        if not pays_to_reduce(mode):
            continue
        width = mode.terms * mode.columns
        fibres = sum(
            math.prod(f[j].shape) // mode.rows
            if isinstance(f, list)
            else math.prod(shape) // mode.rows
            for f in rhs
        )
        # The Gram matrix of sparse factors is formed on the host wherever the rest runs.
        columns = fibres if mode.is_sparse else max(width, _NARROW) + 2 * fibres
        work += _REDUCING_A_MODE * len(rhs) + Work(multiplications=mode.entries * columns)
        work += Work(decomposed_entries=width**2)
        shape[j] = width
    return work


def iteration_work(modes: list[Mode], rhs: list[Tensor], max_rank: int | None) -> Work:
    columns, terms = [mode.columns for mode in modes], modes[0].terms
    rows = [terms * mode.columns if pays_to_reduce(mode) else mode.rows for mode in modes]
    work, unknowns = _PREPARING_A_MODE * len(modes) * len(rhs), math.prod(columns)
    work += Work(decomposed_entries=sum(mode.columns**2 for mode in modes if not mode.is_large))
    is_dense = not isinstance(rhs[0], list)
    if not is_dense and (large := sum(mode.columns for mode in modes if mode.is_large)):
        steps = Work(multiplications=_DENSE_STEPS * terms * large * _BASIS**2)
        return work + (_PROJECTING + steps) * len(rhs)
    if is_dense or len(modes) <= 2 or unknowns <= _LARGEST_DENSE:
        by_gram = terms**2 * unknowns * sum(columns)
        there_and_back = 2 * terms * max(math.prod(rows), unknowns) * sum(columns)
        products = Work(multiplications=len(rhs) * min(by_gram, there_and_back, 10**18))
        return work + (_DENSE_STEP + products) * _DENSE_STEPS
    # X needs at least this rank to fit F. If it needs more, the sweeps move later.
    rank = min(max(max(ranks_of(rhs[0])) // terms, _FIRST_RANK), max_rank or math.inf)
    bond = terms if rows == columns else terms**2
    sweep = sweep_work(core_shapes(tuple(columns), int(rank)), bond, steps=4)
    checks = Work(multiplications=sum(8 * n * (2 * terms * rank) ** 3 for n in rows))
    return work + (sweep * _SWEEPS + checks) * len(rhs)
