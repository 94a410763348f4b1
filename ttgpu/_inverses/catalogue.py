"""Every factorisation. Each serves as a direct solver, and for the error of any other's X."""

from .cholesky import CHOLESKY, WHITENED_CHOLESKY
from .damped import DAMPED_AS_A_WHOLE, DAMPED_BY_MODES
from .dense import DENSE_LU, DENSE_QR, DENSE_SVD
from .diagonal import DIAGONALISATION
from .schur import SCHUR
from .short_side import on_short_side
from .slices import by_slices
from .sparse import SPARSE_LU

FACTORISATIONS = (
    SCHUR,
    DAMPED_BY_MODES,
    *map(by_slices, (DIAGONALISATION, SPARSE_LU, DENSE_LU, CHOLESKY, WHITENED_CHOLESKY)),
    on_short_side(by_slices(CHOLESKY)),
    DAMPED_AS_A_WHOLE,
    *map(by_slices, (DENSE_QR, DENSE_SVD)),
)
