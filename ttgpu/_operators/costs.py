"""What an operator costs, counted from its shapes."""

import math

from .._backend.caching import cached
from .operator import Operator
from .products import held_entries


def dense_entries(operator: Operator) -> int:
    """Of one term, with dense factors."""
    return sum(rows * columns for rows, columns in zip(operator.rows, operator.columns))


@cached
def product_entries(operator: Operator) -> int:
    """That a product with one dense vector holds at once. A train's holds a whole bond."""
    if operator.parts[1:]:
        return max(map(product_entries, operator.parts)) + 2 * operator.equations
    return held_entries(operator.modes) * (1 if operator.is_sum else operator.terms)


def product_work(operator: Operator, *, of_adjoint: bool = False) -> int:
    """The multiplications of a product with one dense vector."""
    work = 0
    for part in operator.parts:
        after, before = (part.rows, part.columns)[:: -1 if of_adjoint else 1]
        modes = enumerate(part.modes)
        work += sum(mode.entries * math.prod(after[:k] + before[k + 1 :]) for k, mode in modes)
    return work
