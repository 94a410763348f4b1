"""The operator L(X) = Σᵢ X ×₁ A₁⁽ⁱ⁾ ⋯ ×_d A_d⁽ⁱ⁾ on arrays that share one place."""

import functools
import math
from collections.abc import Sequence

from .._backend.arrays import Array, conj, permute, reshape
from .._backend.contract import contract, kronecker
from .._backend.place import Place
from .._tensors.cores import Cores, ranks_of
from .._tensors.sums import Stack
from .._tensors.tucker import Tucker
from .compression import compressed
from .modes import Mode


class Operator:
    def __init__(self, modes: Sequence[Mode]) -> None:
        self.modes = list(modes)
        self.terms = modes[0].terms
        self.rows = tuple(mode.rows for mode in modes)
        self.columns = tuple(mode.columns for mode in modes)

    @property
    def place(self) -> Place:
        return self.modes[0].place

    @functools.cached_property
    def H(self) -> "Operator":
        return _Adjoint(self)

    @functools.cached_property
    def gram(self) -> "Operator":
        """LᴴL, as a sum of ℓ² terms."""
        return Operator([mode.gram() for mode in self.modes])

    @functools.cached_property
    def cores(self) -> Cores | None:
        """The operator as a train of (rank, rows, columns, rank) cores, if far fewer than terms."""
        return compressed(self.modes)

    def apply_train(self, cores: Cores) -> Stack:
        if self.cores is None:
            return [mode.times(core) for mode, core in zip(self.modes, cores)]
        products = (contract("pnmq,amb->panqb", *pair) for pair in zip(self.cores, cores))
        return [reshape(c, 1, c.shape[0] * c.shape[1], c.shape[2], -1) for c in products]

    def apply_tucker(self, tucker: Tucker) -> list[Tucker]:
        images = [mode.times(u[None, ...]) for mode, u in zip(self.modes, tucker.factors)]
        return [
            Tucker(tucker.core, [image[i, 0, ...] for image in images], copy=False)
            for i in range(self.terms)
        ]

    def apply_dense(self, batch: Array) -> Array:
        """L on each row of a (batch, Π columns) array."""
        operand = batch.mT[None, ...]
        for mode in self.modes[:-1]:
            operand = mode.rotate(reshape(operand, operand.shape[0], mode.columns, -1))
        last = self.modes[-1]
        image = last.rotate_and_sum(reshape(operand, operand.shape[0], last.columns, -1))
        return reshape(image, batch.shape[0], -1)

    @property
    def dense_workspace(self) -> int:
        """The entries that `apply_dense` holds at once for one vector."""
        sizes = [math.prod(self.rows[:k] + self.columns[k:]) for k in range(len(self.modes) + 1)]
        return 2 * self.terms * max(sizes[1:-1], default=sizes[-1]) + sizes[0] + sizes[-1]

    @property
    def dense_work(self) -> int:
        """The multiplications that `apply_dense` needs for one vector."""
        return sum(
            mode.entries * math.prod(self.rows[:k] + self.columns[k + 1 :])
            for k, mode in enumerate(self.modes)
        )

    @property
    def round_trip_work(self) -> int:
        """The same for L and then Lᴴ."""
        return self.dense_work + self.H.dense_work

    @property
    def gram_work(self) -> float:
        """The same for `gram`, without building it. It could fill in, so sparsity rules it out."""
        if any(mode.is_sparse for mode in self.modes):
            return math.inf
        return self.terms**2 * math.prod(self.columns) * sum(self.columns)

    @property
    def gram_workspace(self) -> int:
        return 2 * self.terms**2 * max(math.prod(self.columns), max(self.columns) ** 2)

    @property
    def rank(self) -> int:
        """The factor by which applying the operator multiplies a train's ranks."""
        return self.terms if self.cores is None else max(ranks_of(self.cores))

    @functools.cached_property
    def transposed_matrix(self) -> Array:
        """The assembled matrix, transposed, for batches large enough to repay its cost."""
        *leading, last = (mode.dense().array.mT for mode in self.modes)
        product = functools.reduce(kronecker, leading, self.place.ones(self.terms, 1, 1))
        return reshape(contract("tab,tcd->acbd", product, last), math.prod(self.columns), -1)


class _Adjoint(Operator):
    def __init__(self, original: Operator) -> None:
        super().__init__([mode.H for mode in original.modes])
        cores = original.cores
        self.cores = cores and [conj(permute(core, 0, 2, 1, 3)) for core in cores]
