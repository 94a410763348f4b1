"""LSQR's options."""

from dataclasses import dataclass

from ..._backend.api import public
from ..._backend.checks import check_choice, check_number

FORMATS = ("auto", "tt", "tucker", "dense", "matrix")
ROUNDINGS = ("auto", "qr", "randomized")


@public
@dataclass(frozen=True)
class LSQR:
    """Options of LSQR on tensors: Algorithm 1 of Piccinini and Simoncini.

    Parameters
    ----------
    format
        How iterates are stored: "tt", "tucker", "dense", or "matrix" for low-rank matrices with
        the first mode as rows. "auto" is dense where that fits and no rank cap binds, else "tt".
    round_tol
        The relative error of each rounding; by default rtol / 1000. Dense iterates are exact.
    rounding
        "qr" or "randomized". "auto" takes the faster for each sum.
    preconditioner
        "qr" is the paper's. "auto" is a Kronecker product fitted to all the terms.

    Examples
    --------
    >>> import ttgpu
    >>> terms, F = ttgpu.gallery.convection_diffusion(n=8)
    >>> papers = ttgpu.LSQR("tt", round_tol=1e-4)
    >>> ttgpu.solve(terms, F, method=papers, rtol=0, maxiter=5).iterations
    5
    """

    format: str = "auto"
    round_tol: float | None = None
    rounding: str = "auto"
    preconditioner: str | None = None

    def __post_init__(self) -> None:
        check_choice("format", self.format, FORMATS)
        check_number("round_tol", self.round_tol, optional=True)
        check_choice("rounding", self.rounding, ROUNDINGS)
        check_choice("preconditioner", self.preconditioner, (None, "auto", "qr"))
