"""A fit at new points."""

from typing import Any

from .._backend.api import public
from .._backend.arrays import Array, blocks, concat, reshape
from .._backend.place import Place
from .._operators.kronecker import as_linear
from .._operators.linear import Linear, arrays_in, operator_in, shapes_of, sized_by
from .._operators.operator import Operator
from .._operators.terms import Terms
from .._tensors.checked import checked_tensor
from .._tensors.cores import Cores, ranks_of
from .._tensors.forms import arrays_of, as_cores, put_tensor
from .slices import block_length


@public
def evaluate(terms: Terms | Linear, x: Any) -> Array:
    """The model L(x) at scattered points: value k comes from row k of every factor.

    It works through the points in blocks, so it needs little memory beyond the factors.

    Parameters
    ----------
    terms
        As for `solve`, with a row for each point in every factor. If the last mode holds only None,
        it is that of the outputs, and the answer has a column for each.
    x
        The coefficients, such as the `x` of a fit to `Samples`.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> x = ttgpu.TensorTrain.rank_one([[0, 1], [1, 1]])  # u (1 + v), in monomials
    >>> u, v = np.array([1, 2, 3]), np.array([0, 0, 1])
    >>> ttgpu.evaluate([[np.vander(t, 2, increasing=True) for t in (u, v)]], x)
    array([1., 2., 6.])
    """
    linear = as_linear(terms)
    if has_outputs := ends_in_outputs(linear):
        linear = sized_by(linear, x, "x")
    tensor = checked_tensor(x, "x", linear.input_shape, "columns")
    shape_at_points(linear, has_outputs=has_outputs)
    home = Place.common([*arrays_in(linear), *arrays_of(tensor)])
    place = home.worker
    with place.scope():
        operator, cores = operator_in(linear, place), as_cores(put_tensor(tensor, place))
        return home.put(at_points(operator, cores, has_outputs=has_outputs))


def ends_in_outputs(linear: Linear) -> bool:
    """Whether its last mode, and no other, holds only None."""
    *others, last = shapes_of(linear)
    return last is None and bool(others) and all(others)


def shape_at_points(linear: Linear, *, has_outputs: bool) -> tuple[int, ...]:
    rows = linear.output_shape
    if len(set(rows[: len(rows) - has_outputs])) > 1:
        raise ValueError(
            f"Every factor needs a row for each point, but they have {rows}. For several outputs, "
            "end each term with None."
        )
    return (rows[0], rows[-1]) if has_outputs else rows[:1]


def at_points(operator: Operator, cores: Cores, *, has_outputs: bool) -> Array:
    """The entries of L(X) that have the same index in every mode but that of the outputs."""
    place, count = operator.place, len(cores) - has_outputs
    outputs = operator.modes[-1].times(cores[-1])[..., 0] if has_outputs else None

    def at(points: slice) -> Array:
        left = place.ones(1, 1, points.stop - points.start)  # (operator bond or term, rank, points)
        for mode, core in zip(operator.modes, cores[:count]):
            images = mode.some_rows(points).times(core)  # (factor, a, points, b)
            inputs = 1 if operator.is_sum else left.shape[0]
            images = reshape(images, inputs, -1, *images.shape[1:])
            weights = reshape(left, inputs, -1, *left.shape[1:], 1)
            left = place.xp.sum(images * weights, axis=(0, 2)).mT
        if outputs is None:
            return place.xp.sum(left, axis=(0, 1))
        return place.xp.sum(left.mT @ outputs, axis=0)

    step = block_length(place, max(m.terms for m in operator.modes) * max(ranks_of(cores)) ** 2)
    return concat([at(points) for points in blocks(operator.rows[0], step)])
