"""The Cholesky-like factor of a train of two modes."""

import numpy as np

from .._backend.arrays import Array, adjoint, concat, conj, epsilon, namespace, to_host
from .._backend.dense.linalg import eigh, hermitian_part, qr
from .._backend.scaling import norm
from .cores import Cores, unit_sized

_CLEARLY = 1e-3  # of the norm: more than a solve's error could account for


def psd_factor(cores: Cores) -> tuple[Array, int]:
    """Z and e with X ≈ 2**e Z Zᴴ."""
    (left, a), (right, b) = (unit_sized(m) for m in (cores[0][0, ...], conj(cores[1][..., 0].mT)))
    basis, upper = qr(concat([left, right], axis=1))
    small = upper[:, : left.shape[1]] @ adjoint(upper[:, left.shape[1] :])
    size, hermitian = norm(small), hermitian_part(small)
    if (skew := norm(small - hermitian)) > _CLEARLY * size:
        raise ValueError(f"X is not Hermitian: its skew part has {skew / size:.2g} of its norm.")
    values, vectors = eigh(hermitian)
    on_host = to_host(values)
    if (negative := np.linalg.norm(on_host[on_host < 0])) > _CLEARLY * size:
        hint = " Try -x: F may have the wrong sign." if negative > (1 - _CLEARLY) * size else ""
        raise ValueError(
            f"X is not positive semidefinite: its negative part has {negative / size:.2g} of its "
            f"norm.{hint}"
        )
    rank = int(np.count_nonzero(on_host > 8 * epsilon(values) * size))
    return basis @ (vectors[:, :rank] * namespace(values).sqrt(values[:rank])), a + b
