"""‖LᴴF − LᴴL X‖ without r. With ℓ terms, the rank of r is ℓ times that of these summands."""

from .._operators.normal import Normal
from .._operators.operator import Operator
from .._tensors.cores import ranks_of
from .._tensors.forms import Tensor
from .._tensors.gram_norms import norm_by_gram
from .._tensors.sums import scaled
from .rhs import RightHandSide

_DEAR_RANK = 100  # of r. Below it, the way through r is quick, and keeps more digits.


def expanded_gradient_norm(
    operator: Operator, rhs: RightHandSide, x: Tensor | None
) -> float | None:
    """None where it would gain nothing, or the two sides cancel, as they do in a square system."""
    data = operator.parts[0]
    if not isinstance(x, list) or rhs.is_dense or data.rows == data.columns:
        return None
    is_dear = data.cores is None and data.terms > 2 and data.terms * max(ranks_of(x)) > _DEAR_RANK
    if not (is_dear and operator.has_small_factors):
        return None
    each = zip(operator.parts, rhs.parts)
    loads = [part.H.apply_train(own.cores) for part, own in each if own.norm]
    images = [Normal(part).operator.apply_train(x) for part in operator.parts]
    return norm_by_gram(scaled(-1.0, loads) + images)
