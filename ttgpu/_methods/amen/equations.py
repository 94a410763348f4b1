"""The square system that AMEn sweeps over: LᴴL X = LᴴF, or L X = F itself."""

from dataclasses import dataclass

from ..._backend.arrays import Array, contiguous, permute
from ..._operators.interfaces import term_blocks
from ..._operators.normal import Normal, normal_blocks
from ..._operators.operator import Operator
from ..._tensors.cores import Cores
from ..._tensors.sums import Stack, as_stack
from .local import Rotation


@dataclass
class Site:
    """One mode of the system, with blocks as a `LocalOperator` takes them."""

    blocks: Array
    is_train: bool
    rhs: Array  # (trains, rank, size, next rank)
    rotation: Rotation | None = None  # found at the first visit

    def mirrored(self) -> "Site":
        blocks = contiguous(permute(self.blocks, 1, 0, 2, 3)) if self.is_train else self.blocks
        return Site(blocks, self.is_train, contiguous(permute(self.rhs, 0, 3, 2, 1)))


def system_sites(operator: Operator, rhs: Cores) -> list[Site]:
    operator = _dense(operator)
    if operator.cores is None:
        return _diagonal_sites(operator, as_stack(rhs))
    return _train_sites([permute(core, 3, 0, 2, 1) for core in operator.cores], as_stack(rhs))


def normal_sites(operator: Operator, rhs: Cores) -> list[Site]:
    operator = _dense(operator)
    image = operator.H.apply_train(rhs)
    if operator.cores is None:
        return _diagonal_sites(Normal(operator).operator, image)
    return _train_sites(list(map(normal_blocks, operator.cores)), image)


def _dense(operator: Operator) -> Operator:
    if any(mode.is_sparse or mode.is_free for mode in operator.modes):
        return Operator([mode.dense() for mode in operator.modes])
    return operator


def _diagonal_sites(operator: Operator, rhs: Stack) -> list[Site]:
    return [
        Site(term_blocks(mode.array), False, contiguous(core))
        for mode, core in zip(operator.modes, rhs)
    ]


def _train_sites(cores: list[Array], rhs: Stack) -> list[Site]:
    return [Site(contiguous(c), True, contiguous(f)) for c, f in zip(cores, rhs)]
