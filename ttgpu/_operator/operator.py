"""The operator L(X) = Σᵢ X ×₁ A₁⁽ⁱ⁾ ⋯ ×_d A_d⁽ⁱ⁾ on arrays that share one place."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._backend.arrays import Array, concat, conj, permute, read, real, reshape
from .._backend.contract import contract, kronecker
from .._backend.place import Place
from .._backend.scaling import exp2, whole_steps
from .._tensors.cores import Cores, left_orthogonalised, ranks_of
from .._tensors.sums import Stack, norm_of_stack
from .._tensors.tucker import Tucker
from .compression import compressed
from .matrix_free import FreeMode
from .modes import Mode, packed
from .wiring import Terms

LARGEST_MATRIX = 2**25  # entries, up to which L may be assembled
_LARGEST_IMAGE = 64  # rank, up to which the cores of an image are formed to take its norm


class Operator:
    wiring = Terms()
    is_sum = True  # of terms, and not a train
    is_weighted = False

    def __init__(self, modes: Sequence[Mode]) -> None:
        self.modes = list(modes)
        self.terms = modes[0].terms
        self.rows = tuple(mode.rows for mode in modes)
        self.columns = tuple(mode.columns for mode in modes)

    @property
    def place(self) -> Place:
        return self.modes[0].place

    @property
    def is_wide(self) -> bool:
        return math.prod(self.rows) < math.prod(self.columns)

    @property
    def has_large_mode(self) -> bool:
        return any(mode.is_large for mode in self.modes)

    @property
    def is_matrix_free(self) -> bool:
        return any(mode.is_free for mode in self.modes)

    @property
    def is_near_underflow(self) -> bool:
        """Whether a factor is so small that its entries may be subnormal."""
        least = math.log2(np.finfo(self.place.precision).smallest_normal / self.place.eps**1.5)
        return any(-math.inf < size < least for mode in self.modes for size in mode.log_norms)

    @property
    def typical_gain(self) -> float:
        """The root mean square of the singular values of the heaviest term."""
        logs = map(sum, zip(*(mode.log_norms for mode in self.modes)))
        return exp2(max(logs) - sum(map(math.log2, self.columns)) / 2)

    @property
    def heaviest(self) -> list[int]:
        """In each mode, the factor that matters most."""
        sizes = [sum(logs) for logs in zip(*(mode.log_norms for mode in self.modes))]
        return [sizes.index(max(sizes))] * len(self.modes)

    def unit_steps(self) -> tuple[list[list[int]], int]:
        """For each mode and factor, the power of two to take out so that all have about unit gain,
        and the power that the operator so loses."""
        gains = [
            [mode.log_norms[i] - math.log2(mode.columns) / 2 for mode in self.modes]
            for i in range(self.terms)
        ]
        alive = [all(map(math.isfinite, term)) for term in gains]
        steps = [whole_steps(g if math.isfinite(g) else 0 for g in term) for term in gains]
        exponent = max((sum(term) for term, lives in zip(steps, alive) if lives), default=0)
        for term, lives in zip(steps, alive):
            if lives:
                term[0] += exponent - sum(term)  # The first mode carries the weights of the terms.
        return list(map(list, zip(*steps))), exponent

    def with_modes(self, modes: Sequence[Mode]) -> "Operator":
        """An operator of the same layout."""
        return Operator(modes)

    @functools.cached_property
    def H(self) -> "Operator":
        return _Adjoint(self)

    @functools.cached_property
    def gram(self) -> "Operator":
        """LᴴL, as a sum of ℓ² terms."""
        return Operator([mode.gram() for mode in self.modes])

    def gram_diagonal(self) -> Array:
        """The diagonal of LᴴL, as a row."""
        *leading, last = (mode.column_products() for mode in self.modes)
        ones = self.place.ones(last.shape[0], 1, 1)
        outer = functools.reduce(kronecker, (table[:, None, :] for table in leading), ones)
        return reshape(outer[:, 0, :].mT @ last, 1, -1)

    def normal_matrix(self) -> Array | None:
        """LᴴL assembled, or None if there is no quick way to it."""
        return self.gram.transposed_matrix.mT

    @functools.cached_property
    def cores(self) -> Cores | None:
        """The operator as a train of (rank, rows, columns, rank) cores, if far fewer than terms."""
        return compressed(self.modes)

    def apply_train(self, cores: Cores) -> Stack:
        return list(self.images_of(cores))

    def images_of(self, cores: Cores) -> Iterator[Array]:
        """The cores of L(X), one at a time."""
        if self.cores is None:
            return (mode.times(core) for mode, core in zip(self.modes, cores))
        products = (contract("pnmq,amb->panqb", *pair) for pair in zip(self.cores, cores))
        return (reshape(c, 1, c.shape[0] * c.shape[1], c.shape[2], -1) for c in products)

    def norm_of_image(self, cores: Cores) -> float:
        """‖L(X)‖ for a left-orthogonal X."""
        if self.cores is not None and self.rank * max(ranks_of(cores)) > _LARGEST_IMAGE:
            square, peak = _square_of_image(self.cores, cores)
            if square > 1e6 * self.place.eps * peak:
                return math.sqrt(square)
        return norm_of_stack(self.apply_train(cores))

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

    def apply_normal(self, batch: Array) -> Array:
        """LᴴL on each row."""
        if self.prefers_gram:
            return self.gram.apply_dense(batch)
        return self.H.apply_dense(self.apply_dense(batch))

    @property
    def prefers_gram(self) -> bool:
        return self.gram_work < self.round_trip_work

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
        if any(mode.is_sparse or mode.is_free for mode in self.modes):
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


class Stacked(Operator):
    """Operators above each other in the first mode, such as L and its penalties.

    As terms, each is padded with zeros where the others are. Dense products skip those zeros.
    """

    def __init__(self, modes: Sequence[Mode], bands: Sequence[tuple[slice, slice]]) -> None:
        """Each band gives the terms of one operator, and its rows in the first mode."""
        super().__init__(modes)
        self._bands = bands
        self.parts = [
            Operator([m.part(terms, slice(None) if j else rows) for j, m in enumerate(modes)])
            for terms, rows in bands
        ]

    def with_modes(self, modes: Sequence[Mode]) -> "Stacked":
        return Stacked(modes, self._bands)

    @functools.cached_property
    def H(self) -> Operator:
        return _SideBySide(self)

    @functools.cached_property
    def gram(self) -> Operator:
        modes = zip(*(part.gram.modes for part in self.parts))
        return Operator([_together(group) for group in modes])

    def apply_dense(self, batch: Array) -> Array:
        return concat([part.apply_dense(batch) for part in self.parts], axis=1)

    @property
    def round_trip_work(self) -> int:
        return sum(part.round_trip_work for part in self.parts)

    @property
    def gram_work(self) -> float:
        return sum(part.gram_work for part in self.parts)


def _square_of_image(operator: Cores, cores: Cores) -> tuple[float, float]:
    """⟨X, LᴴL X⟩ for a left-orthogonal X, and the size of what may have cancelled in it."""
    # With orthogonal cores of unit gain to its left, a partial product counts as large as it is.
    place, gains = Place.of(cores[0]), [math.sqrt(core.shape[2]) for core in operator]
    flat = (reshape(c, c.shape[0], -1, c.shape[3]) / gain for c, gain in zip(operator, gains))
    product, peaks = place.ones(1, 1, 1, 1), []
    for core, block, gain in reversed(list(zip(cores, left_orthogonalised(list(flat)), gains))):
        block = gain * reshape(block, block.shape[0], -1, core.shape[1], block.shape[2])
        product = contract("bqsd,amb->amqsd", product, core)
        product = contract("amqsd,pnmq->apnsd", product, block)
        product = contract("apnsd,rnks->aprkd", product, conj(block))
        product = contract("aprkd,ckd->aprc", product, conj(core))
        peaks.append(place.xp.max(abs(product)))
    square, *sizes = read([real(product[0, 0, 0, 0]), *peaks])
    return square, max(sizes)


def _together(modes: Sequence[Mode]) -> Mode:
    factors = [factor for mode in modes for factor in mode.factors]
    return FreeMode(factors, modes[0].place) if modes[0].is_free else packed(factors)


class _Adjoint(Operator):
    def __init__(self, original: Operator) -> None:
        super().__init__([mode.H for mode in original.modes])
        self._original = original

    @functools.cached_property
    def cores(self) -> Cores | None:
        cores = self._original.cores
        return cores and [conj(permute(core, 0, 2, 1, 3)) for core in cores]


class _SideBySide(_Adjoint):
    def __init__(self, original: Stacked) -> None:
        super().__init__(original)
        self._parts = [part.H for part in original.parts]

    def apply_dense(self, batch: Array) -> Array:
        edges = [0, *itertools.accumulate(math.prod(part.columns) for part in self._parts)]
        images = (p.apply_dense(batch[:, a:b]) for p, a, b in zip(self._parts, edges, edges[1:]))
        return sum(images, next(images))
