"""The same problems on other libraries. Each function takes and returns NumPy arrays."""

import functools
import math
import operator

import numpy as np
import scipy.fft
import scipy.sparse


def _dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _to_torchtt(cores):
    import torch
    import torchtt

    return torchtt.TT([torch.as_tensor(np.ascontiguousarray(core)) for core in cores])


def _from_torchtt(train):
    return [core.numpy() for core in train.cores]


def _total(parts):
    return functools.reduce(operator.add, parts)


def _products(terms):
    return [_to_torchtt([_dense(a)[None, :, :, None] for a in term]) for term in terms]


def torchtt_lsqr(terms, cores, steps: int, tol: float):
    """The paper's Algorithm 1 as written, with each sum rounded."""
    products = _products(terms)
    transposes = [product.t() for product in products]

    def unit(parts):
        train = _total(parts).round(tol)
        norm = float(train.norm())
        return norm, train * (1 / norm)

    beta, u = unit([_to_torchtt(cores)])
    alpha, v = unit(a @ u for a in transposes)
    g, x, phi_bar, rho_bar = v, None, beta, alpha
    for _ in range(steps):
        beta, u = unit([*(a @ v for a in products), u * -alpha])
        alpha, v = unit([*(a @ u for a in transposes), v * -beta])
        rho = math.hypot(rho_bar, beta)
        c, s = rho_bar / rho, beta / rho
        theta, rho_bar, phi, phi_bar = s * alpha, -c * alpha, c * phi_bar, s * phi_bar
        x = g * (phi / rho) if x is None else (x + g * (phi / rho)).round(tol)
        g = (v + g * (-theta / rho)).round(tol)
    return _from_torchtt(x)


def numpy_normal_cg(terms, f, steps: int):
    """Three modes by hand: Gram blocks, the normal matrix, and conjugate gradients."""
    count, m = len(terms), terms[0][0].shape[1]
    grams, parts = [], []
    for factors in zip(*terms):
        is_sparse = scipy.sparse.issparse(factors[0])
        block = scipy.sparse.hstack(factors, format="csc") if is_sparse else np.hstack(factors)
        gram = _dense(block.T @ block).reshape(count, m, count, m)
        grams.append(gram.transpose(0, 2, 1, 3).reshape(count**2, m, m))
        parts.append((block.T @ f).reshape(count, m))
    normal = np.einsum("tad,tbe,tcf->abcdef", *grams, optimize=["einsum_path", (0, 1), (0, 1)])
    normal = normal.reshape(m**3, m**3)
    residual = np.einsum("ta,tb,tc->abc", *parts).ravel()
    x, direction, energy = np.zeros(m**3), residual, residual @ residual
    for _ in range(steps):
        image = normal @ direction
        length = energy / (direction @ image)
        x, residual = x + length * direction, residual - length * image
        previous, energy = energy, residual @ residual
        direction = residual + energy / previous * direction
    return x.reshape(m, m, m)


def torchtt_amen(terms, cores, tol: float, *, normal: bool, **options):
    """amen_solve on the system, or on normal equations built from the small Gram blocks."""
    import torchtt

    if normal:
        images = [[a.T @ core for a, core in zip(term, cores)] for term in terms]
        rhs = _total(map(_to_torchtt, images))
        matrix = _total(_products([a.T @ b for a, b in zip(s, t)] for s in terms for t in terms))
    else:
        matrix, rhs = _total(_products(terms)).round(1e-14), _to_torchtt(cores)
    return _from_torchtt(torchtt.solvers.amen_solve(matrix, rhs, eps=tol, nswp=40, **options))


def torchtt_fit(terms, cores, damp: float, tol: float, **options):
    """amen_solve on the damped normal equations, with both sides rounded first and of unit size."""
    import torchtt

    def adjoint_times(a, core):
        return np.moveaxis((a.T @ np.hstack(core)).reshape(-1, len(core), core.shape[2]), 0, 1)

    rhs = _total(_to_torchtt(map(adjoint_times, term, cores)) for term in terms).round(tol / 10)
    blocks = [[a.T @ b for a, b in zip(s, t)] for s in terms for t in terms]
    blocks += [[damp ** (2 / len(cores)) * np.eye(a.shape[1]) for a in terms[0]]] * bool(damp)
    matrix, size = _total(_products(blocks)).round(1e-12), float(rhs.norm())
    x = torchtt.solvers.amen_solve(matrix, rhs * (1 / size), eps=tol, nswp=20, **options)
    return _from_torchtt(x * size)


def torchtt_operator(terms):
    return _from_torchtt(_total(_products(terms)).round(1e-14))


def torchtt_system(operator, cores, **options):
    import torchtt

    solution = torchtt.solvers.amen_solve(*map(_to_torchtt, (operator, cores)), nswp=40, **options)
    return _from_torchtt(solution)


def torchtt_round(trains, tol: float):
    return _from_torchtt(_total(map(_to_torchtt, trains)).round(tol))


def teneva_round(trains, tol: float):
    import teneva

    return teneva.truncate(functools.reduce(teneva.add, trains), tol)


def quimb_round(trains, max_rank: int):
    """quimb's successive randomized compression, which must be told the rank."""
    import quimb.tensor as qtn

    def state(cores):
        return qtn.MatrixProductState([cores[0][0], *cores[1:-1], cores[-1][..., 0]], shape="lpr")

    total = _total(map(state, trains))
    rounded = qtn.tensor_network_1d_compress(
        total, max_bond=max_rank, cutoff=0.0, method="src-first"
    )
    rounded.permute_arrays("lpr")
    first, *middle, last = rounded.arrays
    return [first[None], *middle, last[..., None]]


def conjugate_gradients(apply, b, is_done, precondition=lambda r: r):
    """CG on arrays of any shape, until `is_done(residual)`."""
    x, residual = np.zeros_like(b), b.copy()
    direction = search = precondition(residual)
    energy = np.vdot(residual, search)
    while not is_done(residual):
        image = apply(direction)
        length = energy / np.vdot(direction, image)
        x += length * direction
        residual = residual - length * image
        search = precondition(residual)
        previous, energy = energy, np.vdot(residual, search)
        direction = search + energy / previous * direction
    return x


def fft_deblur(terms, F, damp: float, tol: float):
    """CG on the damped normal equations of a symmetric blur, with its products by FFT."""
    n = len(F)
    radius = n // 2 - np.flatnonzero(terms[0][0][[n // 2]].toarray())[0]
    window = slice(n // 2 - radius, n // 2 + radius + 1)
    psf = sum(
        np.outer(a[[n // 2]].toarray()[0, window], b[[n // 2]].toarray()[0, window])
        for a, b in terms
    )
    shape = [scipy.fft.next_fast_len(n + radius, real=True)] * 2
    spectrum = scipy.fft.rfft2(psf, shape)

    def blur(x):
        whole = scipy.fft.irfft2(
            spectrum * scipy.fft.rfft2(x, shape, workers=-1), shape, workers=-1
        )
        return whole[radius : radius + n, radius : radius + n]

    b = blur(F)
    goal = tol * np.linalg.norm(b)
    return conjugate_gradients(
        lambda x: blur(blur(x)) + damp**2 * x, b, lambda r: np.linalg.norm(r) <= goal
    )


def pymor_lyapunov(A, E, B, tol: float):
    """Z with A Z Zᴴ Eᴴ + E Z Zᴴ Aᴴ = −B Bᴴ, by pyMOR's low-rank ADI. E may be None."""
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    set_log_levels({"pymor": "ERROR"})
    A, E = (m if m is None else NumpyMatrixOperator(m.tocsc()) for m in (A, E))
    equation = LyapunovEquation(A, E, A.source.from_numpy(B))
    return ADILyapunovSolver(adi_tol=tol, adi_maxiter=1000).solve(equation).to_numpy()


def smoothing_by_cg(bases, Y, penalties, tol: float):
    """P-splines by hand: CG on the normal equations, preconditioned by their diagonal in the basis
    that diagonalises both BᵀB and DᵀD of each mode."""

    def times(x, matrices):
        for matrix in matrices:
            x = np.tensordot(x, matrix, (0, 1)) if matrix is not None else np.moveaxis(x, 0, -1)
        return x

    grams, roughs = [b.T @ b for b in bases], [d.T @ d for d in penalties]
    # NumPy's LAPACK, since SciPy's threads would go on spinning and slow the products.
    roots = [np.linalg.inv(np.linalg.cholesky(g + 0.01 * np.eye(len(g)))) for g in grams]
    vectors = [w.T @ np.linalg.eigh(w @ r @ w.T)[1] for r, w in zip(roughs, roots)]
    terms = [grams, *([r if j == k else None for j in range(3)] for k, r in enumerate(roughs))]
    diagonal = sum(
        functools.reduce(
            np.multiply.outer,
            [np.sum(v * (v if a is None else a @ v), 0) for a, v in zip(t, vectors)],
        )
        for t in terms
    )
    b = times(Y, [basis.T for basis in bases])
    goal = tol * np.linalg.norm(b)
    return conjugate_gradients(
        lambda x: sum(times(x, term) for term in terms),
        b,
        lambda r: np.linalg.norm(r) <= goal,
        lambda r: times(times(r, [v.T for v in vectors]) / diagonal, vectors),
    )
