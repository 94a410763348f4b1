"""The sites of L X = F, and those of LᴴL X = LᴴF."""

from ..._backend.arrays import Array, adjoint, contiguous, matmul, permute, reshape
from ..._backend.dense.contract import unfold
from ..._operators.blocks import Blocks, LargeBlocks, TermBlocks, TrainBlocks
from ..._operators.modes import Mode
from ..._operators.normal_blocks import NormalBlocks
from ..._operators.operator import Operator
from ..._problem.rhs import RightHandSide
from ..._tensors.sums import Stack, as_stack
from ..._transforms.preconditioner import Preconditioner
from .loads import Load, dense_loads
from .sites import Site, Sites


def system_sites(operator: Operator, rhs: RightHandSide) -> Sites:
    if any(mode.is_sparse or mode.is_free for mode in operator.modes):
        operator = Operator([mode.dense() for mode in operator.modes])
    loads = dense_loads(rhs.tensor) if rhs.is_dense else _loads(as_stack(rhs.cores))
    return Sites.of([Site(blocks, [load]) for blocks, load in zip(_blocks_of(operator), loads)])


def normal_sites(normal: NormalBlocks, variables: Preconditioner, rhs: RightHandSide) -> Sites:
    """`normal` is in these variables already."""
    data, *targets = zip(variables.original.parts, rhs.parts)
    given = [data, *((part, target) for part, target in targets if target.norm)]
    loads = zip(*(_image_of(part, own, variables) for part, own in given))
    return Sites.of([Site(b, list(own)) for b, own in zip(normal.modes, loads)], normal.cross)


def _image_of(part: Operator, rhs: RightHandSide, variables: Preconditioner) -> list[Load]:
    """LᴴF. Where that of a dense F would take more room than F, L acts within each sweep."""
    if rhs.is_dense and part.is_sum and part.unknowns <= part.equations:
        image = reshape(part.H.apply_dense(rhs.row), *part.columns)
        return dense_loads(variables.adjoint_to_y(image))
    if rhs.is_dense:
        adjoint_in_y = Preconditioner(part, variables.changes).operator.H
        return dense_loads(rhs.tensor, _blocks_of(adjoint_in_y))
    if part.cores is None:
        stack = list(map(_adjoint_times, part.modes, rhs.stack))
    else:
        stack = part.H.apply_train(rhs.tensor)
    fibres = variables.adjoint_to_y([reshape(core, -1, *core.shape[2:]) for core in stack])
    return _loads([reshape(y, *x.shape[:2], *y.shape[1:]) for x, y in zip(stack, fibres)])


def _adjoint_times(mode: Mode, cores: Array) -> Array:
    """Each factor with each core of a stack, from the factors side by side where they may be."""
    fibres = reshape(cores, -1, *cores.shape[2:])
    if mode.stays_as_it_is:
        image = mode.H.times(fibres)
    else:
        image = matmul(adjoint(mode.side_by_side), unfold(fibres))
        image = permute(reshape(image, mode.terms, mode.columns, fibres.shape[0], -1), 0, 2, 1, 3)
    return reshape(image, -1, cores.shape[1], *image.shape[2:])


def _loads(stack: Stack) -> list[Load]:
    return [Load(contiguous(core)) for core in stack]


def _blocks_of(operator: Operator) -> list[Blocks]:
    if operator.cores is not None:
        return list(map(TrainBlocks.of, operator.cores))
    return [
        LargeBlocks(mode) if mode.stays_as_it_is else TermBlocks(mode.array.mT)
        for mode in operator.modes
    ]
