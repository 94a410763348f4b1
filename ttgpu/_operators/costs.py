"""What an operator costs, counted from its shapes."""

import math

from .._backend.caching import cached
from .operator import Operator
from .products import held_entries


def dense_entries(operator: Operator) -> int:
    """Of one term, with dense factors."""
    return sum(mode.rows * mode.columns for mode in operator.modes)


@cached
def product_entries(operator: Operator) -> int:
    """That a product with one dense vector holds at once. A train's holds a whole bond."""
    return held_entries(operator.modes) * (1 if operator.is_sum else operator.terms)


def product_work(operator: Operator, *, of_adjoint: bool = False) -> int:
    """The multiplications of a product with one dense vector."""
    after, before = (operator.rows, operator.columns)[:: -1 if of_adjoint else 1]
    modes = enumerate(operator.modes)
    return sum(mode.entries * math.prod(after[:k] + before[k + 1 :]) for k, mode in modes)
