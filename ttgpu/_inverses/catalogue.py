"""Every factorisation. Each serves as a direct solver, and for the error of any other's X."""

from .dense import DENSE_CHOLESKY, DENSE_LU, DENSE_QR, DENSE_SVD
from .diagonal import DAMPED_TERM, DIAGONALISATION
from .schur import SCHUR
from .sparse import SPARSE_LU

FACTORISATIONS = (
    SCHUR,
    DAMPED_TERM,
    DIAGONALISATION,
    SPARSE_LU,
    DENSE_LU,
    DENSE_CHOLESKY,
    DENSE_QR,
    DENSE_SVD,
)
