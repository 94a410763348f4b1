"""Every factorisation. Each serves as a direct solver, and for the error of any other's X."""

from .band_qr import BAND_QR
from .cholesky import CHOLESKY, WHITENED_CHOLESKY
from .damped import DAMPED_AS_A_WHOLE, DAMPED_BY_MODES
from .dense import DENSE_LU, DENSE_QR, DENSE_SVD
from .diagonal import DIAGONALISATION
from .schur import SCHUR
from .separable import BY_MODES
from .short_side import on_short_side
from .slices import by_slices
from .sparse import SPARSE_LU

SPARSE, DIAGONAL = by_slices(SPARSE_LU), by_slices(DIAGONALISATION)
BY_CHOLESKY = by_slices(CHOLESKY), by_slices(WHITENED_CHOLESKY)
_BAND_QR, RANK_REVEALING = by_slices(BAND_QR), by_slices(DENSE_SVD)
_SHORT, _LU, _QR = on_short_side(by_slices(CHOLESKY)), by_slices(DENSE_LU), by_slices(DENSE_QR)

FACTORISATIONS = (
    SCHUR,
    BY_MODES,
    DAMPED_BY_MODES,
    DIAGONAL,
    SPARSE,
    _LU,
    *BY_CHOLESKY,
    _SHORT,
    DAMPED_AS_A_WHOLE,
    _BAND_QR,
    _QR,
    RANK_REVEALING,
)
# Those that are worth trying before the tall modes are reduced.
OF_GRAM_BLOCKS = (
    BY_MODES,
    DAMPED_BY_MODES,
    DIAGONAL,
    SPARSE,
    BY_CHOLESKY[0],
    _SHORT,
    DAMPED_AS_A_WHOLE,
)
# Those whose solves refine a residual of any size. A QR would need that in double precision.
IN_EITHER_PRECISION = (_LU, *BY_CHOLESKY)
# Those that also give the determinant of LᴴL and the entries of its inverse.
OF_NORMAL_OPERATOR = (DAMPED_BY_MODES, DIAGONAL, SPARSE, *BY_CHOLESKY, _SHORT, _BAND_QR, _QR)
# Of these, the ones that square the condition number of L, and the ones that can stand in for them.
SQUARING, SAFER = (SPARSE, BY_CHOLESKY[0]), (BY_CHOLESKY[1], _BAND_QR, _QR)
