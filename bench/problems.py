"""Synthetic workloads with known answers."""

import numpy as np
import scipy.sparse

import ttgpu
from ttgpu import TensorTrain


def random_train(shape, rank: int, rng: np.random.Generator) -> TensorTrain:
    """A Gaussian train of norm one."""
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    sizes = zip(ranks, shape, ranks[1:])
    train = TensorTrain(rng.standard_normal(size) / np.sqrt(size[0] * size[1]) for size in sizes)
    return train / train.norm()


def correlated_terms(d: int, terms: int, n: int, m: int, rng: np.random.Generator) -> list[list]:
    """Gaussian factors. Those of one mode have correlation 0.8 with each other."""
    shared = rng.standard_normal((d, n, m))
    own = rng.standard_normal((terms, d, n, m))
    return [list(term) for term in (np.sqrt(0.8) * shared + np.sqrt(0.2) * own) / np.sqrt(n)]


def planted(d: int, terms: int, n: int, m: int, rank: int, seed: int = 0) -> tuple:
    """(terms, F, X) with F = L(X)."""
    rng = np.random.default_rng(seed)
    factors = correlated_terms(d, terms, n, m, rng)
    x = random_train([m] * d, rank, rng)
    return factors, ttgpu.KroneckerSum(factors) @ x, x


def eight_modes() -> tuple:
    """200⁸ equations in 16⁸ unknowns, with a solution of rank 5."""
    rng = np.random.default_rng(0)
    terms = rng.standard_normal((3, 8, 200, 16))
    x = TensorTrain(map(rng.standard_normal, [(1, 16, 5), *[(5, 16, 5)] * 6, (5, 16, 1)]))
    return terms, ttgpu.KroneckerSum(terms) @ x


def tall_factors(rows: int, columns: int = 10) -> tuple:
    """Six terms in three modes."""
    rng = np.random.default_rng(0)
    terms = rng.standard_normal((6, 3, rows, columns))
    return terms, TensorTrain.rank_one(rng.standard_normal((3, rows)))


def sum_with_tail(d, n, size, spectrum, count=16, rank=20, seed=0) -> list[TensorTrain]:
    """A train of norm one, one of norm `size`, and more of that norm or of half the last."""
    rng, ratio = np.random.default_rng(seed), {"flat": 1, "geometric": 0.5}[spectrum]
    norms = [1.0, *(size * ratio**k for k in range(count - 1))]
    return [random_train([n] * d, rank, rng) * norm for norm in norms]


def distance_from_sum(x: TensorTrain, trains: list[TensorTrain]) -> float:
    """Relative to the first train, if the others are small and orthogonal to each other."""
    first, *others = trains
    square = (x - first).norm() ** 2
    return (square + sum(t.dot(t) - 2 * (x.dot(t) - first.dot(t)) for t in others)) ** 0.5


def relative_error(x: TensorTrain, truth: TensorTrain) -> float:
    return (x - truth).norm() / truth.norm()


def grid_operator(n: int, wind: tuple[float, float] = (0, 0)):
    """−Δu + wind · ∇u by centred differences on n x n interior points."""
    eye = scipy.sparse.eye_array(n)
    first, second = (
        scipy.sparse.diags_array([-1 - c, 2, -1 + c], offsets=(-1, 0, 1), shape=(n, n))
        * (n + 1) ** 2
        for c in np.divide(wind, 2 * (n + 1))
    )
    return (scipy.sparse.kron(first, eye) + scipy.sparse.kron(eye, second)).tocsr()


def sylvester(A, B, left: np.ndarray, right: np.ndarray) -> tuple:
    """A X + X Bᵀ = left rightᵀ."""
    eyes = [scipy.sparse.eye_array(m.shape[0], format="csr") for m in (A, B)]
    return [[A, eyes[1]], [eyes[0], B]], TensorTrain([left[None], right.T[..., None]])


def convective_sylvester(n: int = 100, wind: float = 50, seed: int = 0) -> tuple:
    """Between two different grids, with a right-hand side of rank 2."""
    rng = np.random.default_rng(seed)
    A, B = grid_operator(n, (wind, wind / 2)), grid_operator(n + n // 10, (-wind / 5, wind))
    return sylvester(A, B, *(rng.random((m.shape[0], 2)) for m in (A, B)))


def grid_lyapunov(n: int) -> tuple:
    A, b = grid_operator(n), np.ones((n * n, 1))
    return sylvester(A, A, b, b)


def poisson(n: int, d: int) -> tuple:
    A = scipy.sparse.diags_array([-1.0, 2, -1], offsets=(-1, 0, 1), shape=(n, n), format="csr")
    eye = scipy.sparse.eye_array(n, format="csr")
    terms = [[A * (n + 1) ** 2 if i == j else eye for j in range(d)] for i in range(d)]
    return terms, TensorTrain.rank_one([np.ones(n)] * d)


def kronecker_sum_residual(A, x: TensorTrain, F: TensorTrain) -> float:
    """‖F − Σⱼ X ×ⱼ A‖ / ‖F‖, from the cores [[G, AG], [0, G]] of that sum."""
    cores = []
    for G in x.cores:
        image = np.stack([A @ matrix for matrix in G])
        cores.append(np.concatenate([np.dstack([G, image]), np.dstack([0 * G, G])]))
    cores[0], cores[-1] = cores[0][:1], cores[-1][..., 1:]
    return relative_error(TensorTrain(cores), F)


def own_conditioning(d: int, condition: float, seed: int = 0) -> tuple:
    """Three terms, each ill-conditioned in directions of its own, and a planted X of rank 3."""
    rng = np.random.default_rng(seed)

    def factor() -> np.ndarray:
        left, right = (np.linalg.qr(rng.standard_normal((n, 8)))[0] for n in (12, 8))
        return left * np.geomspace(1, 1 / condition, 8) @ right

    terms, x = [[factor() for _ in range(d)] for _ in range(3)], random_train([8] * d, 3, rng)
    return terms, ttgpu.KroneckerSum(terms) @ x, x


def near_identity(terms, n, d, coupling=0.3):
    """A square system that no basis diagonalises, and its solution."""
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((terms, d, n, n)) / n**0.5
    factors[0], factors[1:, 0] = np.eye(n), factors[1:, 0] * coupling / terms**0.5
    return list(map(list, factors)), rng.standard_normal([n] * d)


def gaussian_terms(terms, rows, columns, d):
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((terms, d, rows, columns)) / rows**0.5
    return list(map(list, factors)), rng.standard_normal([columns] * d)


def conditioned(rows, columns, d, condition):
    """Three terms whose factors share an ill-conditioned right factor in each mode."""
    rng = np.random.default_rng(0)
    terms, X = (
        near_identity(3, columns, d) if rows == columns else gaussian_terms(3, rows, columns, d)
    )
    left, right = np.linalg.qr(rng.standard_normal((2, columns, columns)))[0]
    shared = left * np.geomspace(1, condition ** (-1 / d), columns) @ right
    return [[factor @ shared for factor in term] for term in terms], X


PRODUCT_BOUND = {
    "square, 4 terms, 700²": lambda: near_identity(4, 700, 2),
    "square, 5 terms, 100³": lambda: near_identity(5, 100, 3),
    "tall, 4 terms, 80³": lambda: gaussian_terms(4, 120, 80, 3),
    "tall, 6 terms, 300²": lambda: gaussian_terms(6, 450, 300, 2),
}


def noisy_rank_one(d, terms, n, m):
    """Tall factors, an F with noise of a tenth of the signal, and the X of rank one behind it."""
    rng = np.random.default_rng(0)
    factors, x = correlated_terms(d, terms, n, m, rng), random_train([m] * d, 1, rng)
    signal = ttgpu.KroneckerSum(factors, copy=False) @ x
    return factors, signal + random_train([n] * d, 1, rng) * (0.1 * signal.norm()), x
