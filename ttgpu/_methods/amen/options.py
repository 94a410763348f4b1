"""AMEn's options."""

from dataclasses import dataclass

from ..._backend.checks import check_count
from ..._backend.public import public


@public
@dataclass(frozen=True)
class AMEn:
    """Options of the rank-adaptive alternating solver of Dolgov and Savostyanov.

    Parameters
    ----------
    enrichment
        The least number of residual directions that a sweep adds to each bond.
    """

    enrichment: int = 4

    def __post_init__(self) -> None:
        check_count("enrichment", self.enrichment, 1)
