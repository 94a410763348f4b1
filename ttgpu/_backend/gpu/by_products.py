"""Decompositions whose work is nearly all matrix products, which a GPU does far faster."""

from ..arrays import Array, adjoint, concat, matmul, namespace, or_one, read, real, squared_norm
from ..forecast import seconds
from ..place import Place
from ..random import fixed_noise
from .cuda_products import cholesky_division

_HOUSEHOLDER, _LU = 16, 8  # what a multiplication costs in these, beside one in a product
_NOISE = 200  # times eps
_CALLS_OF_QR, _CALLS_OF_SPLIT = 50, 40  # with their waits


def lower_inverse(lower: Array) -> Array:
    """By halves, for as long as that pays. The array API has no triangular solve."""
    place, size = Place.of(lower), lower.shape[0]
    if seconds(place, 0, _LU * size**3) < seconds(place, _CALLS_OF_SPLIT):
        return place.xp.linalg.inv(lower)
    top, bottom = slice(0, size // 2), slice(size // 2, size)
    first, last = lower_inverse(lower[top, top]), lower_inverse(lower[bottom, bottom])
    corner = -last @ lower[bottom, top] @ first
    above = concat([first, place.zeros(*corner.mT.shape)], axis=1)
    return concat([above, concat([corner, last], axis=1)])


def suits_cholesky_qr(matrix: Array, passes: int) -> bool:
    """Beside Householder's method, which takes one pass for R and another for Q."""
    (rows, columns), place = matrix.shape, Place.of(matrix)
    size = rows * columns**2
    own = seconds(place, _CALLS_OF_QR, (4 + passes) * size + 2 * _LU * columns**3)
    return place.is_gpu and rows > columns and own < seconds(place, 0, _HOUSEHOLDER * passes * size)


def cholesky_qr(matrix: Array) -> tuple[Array, Array, Array] | None:
    """CholeskyQR2 (Fukaya, Nakatsukasa, Yanagisawa and Yamamoto, 2014), as B, C and R with
    Q = B C⁻ᴴ. None if the columns are too nearly dependent for Householder's accuracy."""
    xp, gram = namespace(matrix), adjoint(matrix) @ matrix
    units = or_one(xp.sqrt(real(xp.linalg.diagonal(gram))))
    lower = xp.linalg.cholesky(gram / units / units[:, None])
    upper, inverse = adjoint(lower) * units, adjoint(lower_inverse(lower) / units)

    def solved(rows: Array) -> Array:
        """Refined, to be as accurate as a triangular solve."""
        first = rows @ inverse
        return first + (rows - first @ upper) @ inverse

    middle = matrix.shape[0] // 2  # In halves, the intermediates take no more room than the result.
    rough = concat([solved(matrix[:middle, :]), solved(matrix[middle:, :])])
    gram = adjoint(rough) @ rough
    if not read([squared_norm(gram - Place.of(gram).eye(gram.shape[0]))])[0] < 0.25:
        return None
    lower = xp.linalg.cholesky(gram)
    return rough, lower, adjoint(lower) @ upper


def stack_qr(matrices: Array) -> tuple[Array, Array, Array]:
    """Shifted CholeskyQR3 (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, 2020) of a stack
    of tall matrices: Q, the full matrix QᴴA, and whether Q is orthonormal.

    Noise at the level of roundoff gives directions to the columns that depend on others.
    """
    given, (count, rows, columns) = Place.of(matrices), matrices.shape
    place, xp = given.as_double(), given.xp
    basis, grams = place.empty(count, rows, columns), place.empty(count, columns, columns)
    eye, divide = place.eye(columns), cholesky_division(basis, grams)
    sizes = or_one(xp.max(abs(matrices), axis=(1, 2), keepdims=True))
    xp.divide(place.put(matrices), sizes, out=basis)
    basis += _NOISE * place.eps * fixed_noise(place, rows, columns)
    matmul(adjoint(basis), basis, grams)
    grams += 10 * place.eps * rows * columns * eye
    for _ in range(3):
        divide()
        matmul(adjoint(basis), basis, grams)
    is_sound = xp.max(abs(grams - eye)) < _NOISE * place.eps
    basis = given.put(basis)
    return basis, matmul(adjoint(basis), matrices), is_sound
