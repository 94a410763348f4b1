"""Every factorisation. Each serves as a direct solver, and for the error of any other's X."""

from .damped import DAMPED_AS_A_WHOLE, DAMPED_BY_MODES
from .dense import DENSE_CHOLESKY, DENSE_LU, DENSE_QR, DENSE_SVD
from .diagonal import DIAGONALISATION
from .schur import SCHUR
from .sparse import SPARSE_LU

FACTORISATIONS = (
    SCHUR,
    DAMPED_BY_MODES,
    DIAGONALISATION,
    SPARSE_LU,
    DENSE_LU,
    DENSE_CHOLESKY,
    DAMPED_AS_A_WHOLE,
    DENSE_QR,
    DENSE_SVD,
)
