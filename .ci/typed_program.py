"""A user's program, which mypy checks against the installed wheel."""

import numpy as np

import ttgpu

result = ttgpu.solve(*ttgpu.gallery.convection_diffusion(n=8))
entry = result.x[3, 2, 1]
profile = result.x.sum(axis=(1, 2))
leading = result.x.round(0, max_rank=6)
first = result.x.cores[0]
ttgpu.save("result.npz", result)
assert ttgpu.load("result.npz").residual_norm == result.residual_norm

A = np.eye(3) + np.eye(3, k=1)
operator = ttgpu.KroneckerSum([[A, None]]) + 2 * ttgpu.KroneckerSum([[None, A]])
for each in ttgpu.solve_many(operator, [np.ones((3, 3))]):
    print(each.converged, (operator @ each.x - each.x).norm())
ttgpu.solve(operator, np.ones((3, 3)), callback=lambda progress: print(progress.x[0, 0]))

tucker = ttgpu.solve(operator, np.ones((3, 3)), method=ttgpu.LSQR("tucker")).x
assert isinstance(tucker, ttgpu.Tucker)
print(tucker.core)

fit = ttgpu.solve([[A, A]], ttgpu.Samples([1, 2, 3]), rtol=0)
print(ttgpu.evaluate([[A, A]], fit.x))

V = np.vander(np.linspace(-1, 1, 20), 3)
Y = V @ A @ V.T + np.random.default_rng(0).normal(0, 0.1, (20, 20))
prior = ttgpu.Penalty([[None, None]], target=np.eye(3))
bounded = ttgpu.solve([[V, V]], Y, penalties=[prior], bounds=(0, None))
print(bounded.misfit_norm, bounded.penalty_norms)
print(ttgpu.factorize([[V, V]], penalties=[prior]).solve(Y)[0, 0])
tuned = ttgpu.tune([[V, V]], Y, "gcv")
print(tuned.lambdas[0], tuned.result.x[0, 0], tuned.std([[V, V]]).max())

# mypy reports an ignore that is unused, so this fails if it does not see the package's types.
wrong: int = result.message  # type: ignore[assignment]
