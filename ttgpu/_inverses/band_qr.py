"""A tall L whose rows are short, by a QR within its band. Unlike a Cholesky factorisation, it does
not square the condition number, which a stiff penalty makes large."""

import math

import numpy as np

from .._backend.arrays import Array, to_host
from .._backend.caching import cached, cached_property
from .._backend.forecast import Cost, Forecast, bounded, seconds
from .._backend.scaling import norm
from .._backend.sparse.band_qr import BandQR, band_qr_cost
from .._operators import assembly
from .._operators.normal_matrix import Layout, band_places
from .._operators.operator import Operator
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .._transforms.rank import Roundoff
from .inverse import SAFE, Covariance, Factorisation, Inverse
from .roots import BandStack
from .sparse import sparse_matrix

_NARROW = 4  # times the half width: the least number of columns


class _InBand(Inverse):
    def __init__(self, operator: Operator, factors: BandQR) -> None:
        self.preconditioner, self._factors = Preconditioner(operator), factors
        self._place = operator.place

    def coordinates(self, rows: Array) -> Array:
        return self._place.put(self._factors.coordinates(to_host(rows)))

    def coordinates_of_gradient(self, rows: Array) -> Array:
        return self._place.put(self._factors.root.forward(to_host(rows)))

    def preimage(self, coordinates: Array) -> Array:
        return self._place.put(self._factors.root.backward(to_host(coordinates)))

    def log_determinant(self) -> float:
        return 2 * float(np.log(abs(self._factors.root.bands[:, 0])).sum(dtype=float))

    def covariance(self, half_widths: list[int]) -> Covariance | None:
        shape = self.preconditioner.original.columns
        layout = Layout(shape, [], list(range(len(shape))), half_widths)
        if layout.half_width >= self._factors.root.bands.shape[1]:
            return None
        places = list(map(band_places, shape, half_widths))
        stack = BandStack(layout, self._in_band, self._place)
        return Covariance(half_widths, stack.at(*layout.joined(places)))

    @cached_property
    def _in_band(self) -> np.ndarray:
        return self._factors.inverse_in_band()


@cached
def _by_band_qr(prepared: Prepared) -> Inverse | None:
    operator, matrix = prepared.operator, sparse_matrix(prepared).tocsr().sorted_indices()
    matrix.eliminate_zeros()
    factors = BandQR(matrix, _half_width(operator))
    if not factors.root.bands[:, 0].all():
        return None
    inverse = _InBand(operator, factors)
    with np.errstate(all="ignore"):
        # What the inverse makes of the roundoff in L's columns, in which a kernel can hide.
        spread = inverse.spread
        loss = norm(spread * Roundoff(prepared, inverse.preconditioner).of_columns, strict=False)
        inverse.condition = loss / operator.place.eps
        return inverse if loss < SAFE and inverse.is_exact else None


def _half_width(operator: Operator) -> int:
    """How far a row reaches, with X in its own order."""
    shape = operator.columns
    strides = (math.prod(shape[j + 1 :]) for j in range(len(shape)))
    widths = (max(part.modes[j].half_width for part in operator.parts) for j in range(len(shape)))
    return sum(map(math.prod, zip(strides, widths)))


def _cost(prepared: Prepared) -> Forecast:
    operator, place = prepared.operator, prepared.operator.place
    if operator.equations <= operator.unknowns:
        return "L is not tall"
    if operator.is_matrix_free:
        return "a factor is known only by its products"
    rows, size = bounded(operator.equations), bounded(operator.unknowns)

    def refined() -> Forecast:
        if _NARROW * (width := _half_width(operator)) > operator.unknowns:
            return "its rows lie in no narrow band"
        cost = band_qr_cost(place, rows, size, bounded(width))
        setup = sum(assembly.assembly_seconds(part.links, place) for part in operator.parts)
        return Cost(cost.setup + setup + seconds(place.host(), 600), cost.step, bytes=cost.bytes)

    least = band_qr_cost(place, rows, size, 0)
    return Cost(least.setup + seconds(place.host(), 600), least.step, 1, least.bytes, refined)


BAND_QR = Factorisation("QR within the band", _cost, _by_band_qr)
