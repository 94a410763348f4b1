"""The sites of L X = F, and those of LᴴL X = LᴴF."""

from collections.abc import Sequence

from ..._backend.arrays import Array, adjoint, concat, contiguous, matmul, permute, reshape
from ..._backend.dense.contract import unfold
from ..._operators.blocks import Blocks, LargeBlocks, TermBlocks, TrainBlocks
from ..._operators.modes import Mode
from ..._operators.normal_blocks import NormalBlocks
from ..._operators.operator import Operator
from ..._problem.rhs import RightHandSide
from ..._tensors.sums import as_stack
from ..._transforms.preconditioner import Preconditioner
from .loads import Load, dense_loads
from .sites import Site, Sites


def system_sites(operator: Operator, rhs: RightHandSide) -> Sites:
    if any(mode.is_sparse or mode.is_free for mode in operator.modes):
        operator = Operator([mode.dense() for mode in operator.modes])
    loads = (
        dense_loads(rhs.tensor)
        if rhs.is_dense
        else [Load(contiguous(c)) for c in as_stack(rhs.cores)]
    )
    return Sites.of([Site(blocks, [load]) for blocks, load in zip(_blocks_of(operator), loads)])


def normal_sites(
    normal: NormalBlocks, variables: Preconditioner, sides: Sequence[RightHandSide]
) -> list[Sites]:
    """For each right-hand side. Several must be trains of the same form. `normal` is in these
    variables already."""
    parts = list(zip(variables.original.parts, zip(*(rhs.parts for rhs in sides))))
    given = [parts[0], *((part, targets) for part, targets in parts[1:] if targets[0].norm)]
    images = zip(*(_images_of(part, own, variables) for part, own in given))
    first, *others = ([list(own) for own in zip(*loads)] for loads in images)
    sites = Sites.of(list(map(Site, normal.modes, first)), normal.cross)
    cores = ([[load.core for load in own] for own in loads] for loads in others)
    return [sites, *map(sites.with_loads, cores)]


def _images_of(
    part: Operator, sides: Sequence[RightHandSide], variables: Preconditioner
) -> list[list[Load]]:
    """LᴴF of each. Where that of a dense F would be larger than F, L acts within each sweep."""
    if (rhs := sides[0]).is_dense and part.is_sum and part.unknowns <= part.equations:
        image = reshape(part.H.apply_dense(rhs.row), *part.columns)
        return [dense_loads(variables.adjoint_to_y(image))]
    if rhs.is_dense:
        adjoint_in_y = Preconditioner(part, variables.changes).operator.H
        return [dense_loads(rhs.tensor, _blocks_of(adjoint_in_y))]
    stacks = (own.stack if part.cores is None else part.H.apply_train(own.tensor) for own in sides)
    stack, terms = [concat(list(cores)) for cores in zip(*stacks)], 1
    if part.cores is None:
        stack, terms = list(map(_adjoint_times, part.modes, stack)), part.terms
    fibres = variables.adjoint_to_y([reshape(core, -1, *core.shape[2:]) for core in stack])

    def by_side(x: Array, y: Array) -> Array:
        own = permute(reshape(y, terms, len(sides), -1), 1, 0, 2)
        return contiguous(reshape(own, len(sides), -1, x.shape[1], *y.shape[1:]))

    cores = list(map(by_side, stack, fibres))
    return [[Load(core[k, ...]) for core in cores] for k in range(len(sides))]


def _adjoint_times(mode: Mode, cores: Array) -> Array:
    """Each factor with each core of a stack, from the factors side by side where they may be."""
    fibres = reshape(cores, -1, *cores.shape[2:])
    if mode.stays_as_it_is:
        image = mode.H.times(fibres)
    else:
        image = matmul(adjoint(mode.side_by_side), unfold(fibres))
        image = permute(reshape(image, mode.terms, mode.columns, fibres.shape[0], -1), 0, 2, 1, 3)
    return reshape(image, -1, cores.shape[1], *image.shape[2:])


def _blocks_of(operator: Operator) -> list[Blocks]:
    if operator.cores is not None:
        return list(map(TrainBlocks.of, operator.cores))
    return [
        LargeBlocks(mode) if mode.stays_as_it_is else TermBlocks(mode.array.mT)
        for mode in operator.modes
    ]
