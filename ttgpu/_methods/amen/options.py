"""AMEn's options."""

from dataclasses import dataclass

from ..._backend.api import public
from ..._backend.checks import check_count


@public
@dataclass(frozen=True)
class AMEn:
    """Options of the rank-adaptive alternating solver of Dolgov and Savostyanov.

    Parameters
    ----------
    enrichment
        The least number of residual directions that a sweep adds to each bond.

    Examples
    --------
    >>> import ttgpu
    >>> terms, F = ttgpu.gallery.convection_diffusion(n=8)
    >>> ttgpu.solve(terms, F, method=ttgpu.AMEn(enrichment=2), seed=0).converged
    True
    """

    enrichment: int = 4

    def __post_init__(self) -> None:
        check_count("enrichment", self.enrichment, 1)
