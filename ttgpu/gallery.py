"""Test problems. Each function returns `(terms, F)`, ready for `ttgpu.solve`."""

from typing import Any

import numpy as np
import scipy.sparse

from ._backend.checks import check_count
from ._tensors.train import TensorTrain

__all__ = ["convection_diffusion", "variable_diffusion"]


def convection_diffusion(n: int = 50, d: int = 3) -> tuple[list[list[Any]], TensorTrain]:
    """−Δu + 2 exp(1 − x₁) ∂u/∂x₁ = 1 on the unit cube, with u = 0 on its boundary.

    The first equation of Piccinini and Simoncini: centred differences on `n` interior points in
    each of `d` dimensions.
    """
    points, _ = _grid(n, d)
    return _kronecker_sum(np.ones(n + 1), 2 * np.exp(1 - points), d)


def variable_diffusion(n: int = 50, d: int = 3) -> tuple[list[list[Any]], TensorTrain]:
    """−Σⱼ ∂ⱼ(exp(−xⱼ) ∂ⱼu) + ∂u/∂x₁ = 1: their second equation, on the same grid."""
    _, midpoints = _grid(n, d)
    return _kronecker_sum(np.exp(-midpoints), np.ones(n), d)


def _grid(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    check_count("n", n, 1)
    check_count("d", d, 1)
    return np.arange(1, n + 1) / (n + 1), (np.arange(n + 1) + 0.5) / (n + 1)


def _kronecker_sum(
    diffusivity: np.ndarray, velocity: np.ndarray, d: int
) -> tuple[list[list[Any]], TensorTrain]:
    n = len(velocity)
    between, around = diffusivity[1:-1], diffusivity[:-1] + diffusivity[1:]
    diffusion = _tridiagonal(-between, around, -between) * (n + 1) ** 2
    convection = _tridiagonal(-velocity[1:], np.zeros(n), velocity[:-1]) * ((n + 1) / 2)
    identity = scipy.sparse.eye_array(n, format="csr")
    terms = [[diffusion if i == j else identity for j in range(d)] for i in range(d)]
    terms[0][0] = diffusion + convection
    return terms, TensorTrain.rank_one([np.ones(n)] * d)


def _tridiagonal(below: np.ndarray, on: np.ndarray, above: np.ndarray) -> Any:
    shape = (len(on), len(on))
    return scipy.sparse.diags_array(
        [below, on, above], offsets=(-1, 0, 1), shape=shape, format="csr"
    )
