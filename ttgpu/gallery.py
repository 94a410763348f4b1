"""Test problems. Each function returns `(terms, F)`, ready for `ttgpu.solve`."""

from typing import Any

import numpy as np
import scipy.sparse

from ._backend.checks import check_count
from ._operators.train_matrix import TensorTrainMatrix
from ._tensors.train import TensorTrain

__all__ = [
    "convection_diffusion",
    "heat_gramian",
    "parametric_diffusion",
    "quantized_poisson",
    "variable_diffusion",
]


def convection_diffusion(n: int = 50, d: int = 3) -> tuple[list[list[Any]], TensorTrain]:
    """−Δu + 2 exp(1 − x₁) ∂u/∂x₁ = 1 on the unit cube, with u = 0 on its boundary.

    The first equation of Piccinini and Simoncini: centred differences on `n` interior points in
    each of `d` dimensions.

    Examples
    --------
    >>> import ttgpu
    >>> ttgpu.solve(*ttgpu.gallery.convection_diffusion(n=8, d=3)).x.shape
    (8, 8, 8)
    """
    points, _ = _grid(n, d)
    return _kronecker_sum(np.ones(n + 1), 2 * np.exp(1 - points), d)


def variable_diffusion(n: int = 50, d: int = 3) -> tuple[list[list[Any]], TensorTrain]:
    """−Σⱼ ∂ⱼ(exp(−xⱼ) ∂ⱼu) + ∂u/∂x₁ = 1: their second equation, on `n` points in each of `d`
    dimensions.

    Examples
    --------
    >>> import ttgpu
    >>> ttgpu.solve(*ttgpu.gallery.variable_diffusion(n=8, d=2)).x.shape
    (8, 8)
    """
    _, midpoints = _grid(n, d)
    return _kronecker_sum(np.exp(-midpoints), np.ones(n), d)


def heat_gramian(n: int = 100) -> tuple[list[list[Any]], TensorTrain]:
    """A X E + E X A = b bᵀ: the controllability Gramian of a square plate, heated in one quarter.

    A and E are the stiffness and mass matrices of bilinear elements on `n` x `n` interior nodes,
    with the edges held at zero. X is n² x n².

    Examples
    --------
    >>> import ttgpu
    >>> ttgpu.solve(*ttgpu.gallery.heat_gramian(n=5)).x.shape
    (25, 25)
    """
    points, _ = _grid(n, 2)
    stiffness, mass = _elements(np.ones(n + 1))
    A = (scipy.sparse.kron(stiffness, mass) + scipy.sparse.kron(mass, stiffness)).tocsr()
    E = scipy.sparse.kron(mass, mass, format="csr")
    b = E @ np.kron(points <= 0.5, points <= 0.5)
    return [[A, E], [E, A]], TensorTrain.rank_one([b, b])


def parametric_diffusion(
    n: int = 50, parameters: int = 4, values: int = 20
) -> tuple[list[list[Any]], TensorTrain]:
    """−∇·(a ∇u) = 1 on the unit square, with u = 0 on its boundary, for many a at once.

    The square is cut into `parameters` vertical strips, and a is constant on each. X[:, i, j, …]
    is u on `n` x `n` interior nodes where the strips have the i-th, j-th, … of `values`
    conductivities, spaced evenly from 1 to 10. The elements are bilinear.

    Examples
    --------
    >>> import ttgpu
    >>> ttgpu.solve(*ttgpu.gallery.parametric_diffusion(n=5, parameters=2, values=3)).x.shape
    (25, 3, 3)
    """
    _, midpoints = _grid(n, 2)
    check_count("parameters", parameters, 1)
    check_count("values", values, 1)
    stiffness, mass = _elements(np.ones(n + 1))
    identity = scipy.sparse.eye_array(values, format="csr")
    conductivity = scipy.sparse.diags_array(np.linspace(1, 10, values), format="csr")
    terms = []
    for strip in range(parameters):
        across, inside = _elements(1.0 * (np.floor(midpoints * parameters) == strip))
        A = (scipy.sparse.kron(across, mass) + scipy.sparse.kron(inside, stiffness)).tocsr()
        A.eliminate_zeros()
        terms.append([A, *(conductivity if j == strip else identity for j in range(parameters))])
    load = np.full(n * n, 1 / (n + 1) ** 2)
    return terms, TensorTrain.rank_one([load, *[np.ones(values)] * parameters])


def quantized_poisson(levels: int = 10, d: int = 2) -> tuple[TensorTrainMatrix, TensorTrain]:
    """−Δu = 1 on the unit d-cube, with u = 0 on its boundary and 2**levels points along each side.

    Each binary digit of each coordinate is a mode, the leading digit first. So the operator has
    rank 4, and `x.full().reshape([2**levels] * d)` is u on the grid.

    Examples
    --------
    >>> import ttgpu
    >>> ttgpu.solve(*ttgpu.gallery.quantized_poisson(levels=3, d=1)).x.shape
    (2, 2, 2)
    """
    check_count("levels", levels, 1)
    check_count("d", d, 1)
    eye, up = np.eye(2), np.eye(2, k=1)
    # The bond says which holds so far: nothing has been differenced, a step up or down has begun
    # and awaits its carry, or the difference is complete.
    digit = np.zeros((4, 2, 2, 4))
    digit[0, ..., 0] = digit[3, ..., 3] = eye
    digit[0, ..., 1] = digit[2, ..., 2] = up
    digit[0, ..., 2] = digit[1, ..., 1] = up.T
    ending = np.zeros((4, 4))
    ending[0, 0] = ending[3, 3] = 1
    ending[:3, 3] = np.array([2, -1, -1]) * (2.0**levels + 1) ** 2
    cores = [*[digit] * (levels - 1), digit @ ending] * d
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 3:]
    return TensorTrainMatrix(cores), TensorTrain.rank_one([np.ones(2)] * len(cores))


def _elements(coefficient: np.ndarray) -> tuple[Any, Any]:
    """The stiffness and mass matrices of linear elements on (0, 1), with a coefficient on each."""
    between, around = coefficient[1:-1], coefficient[:-1] + coefficient[1:]
    cells = len(coefficient)
    stiffness = _tridiagonal(-between, around, -between) * cells
    return stiffness, _tridiagonal(between, 2 * around, between) / (6 * cells)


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
