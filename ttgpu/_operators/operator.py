"""The operator L(X) = Σᵢ X ×₁ A₁⁽ⁱ⁾ ⋯ ×_d A_d⁽ⁱ⁾ on arrays that share one place."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._backend.arrays import Array, conj, contiguous, matmul, permute, read, real, reshape
from .._backend.caching import cached_property
from .._backend.dense.contract import contract, kronecker
from .._backend.place import Place
from .._backend.scaling import exp2, whole_steps
from .._tensors.cores import Cores, left_orthogonalised, ranks_of
from .._tensors.gram_norms import norm_of_stack
from .._tensors.sums import Stack
from .._tensors.tucker import Tucker
from . import assembly
from .compression import compressed
from .modes import Mode
from .products import Product, by_modes, cheapest_product
from .wiring import Link, Terms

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
        self.equations, self.unknowns = math.prod(self.rows), math.prod(self.columns)
        self._compressed = functools.cache(functools.partial(compressed, self.modes))
        self.cache: dict[object, Any] = {}

    @property
    def place(self) -> Place:
        return self.all_modes[0].place

    @property
    def all_modes(self) -> list[Mode]:
        """Those of each part."""
        return self.modes

    @property
    def is_wide(self) -> bool:
        return self.equations < self.unknowns

    @property
    def parts(self) -> list["Operator"]:
        """The operators that stand above each other in this one."""
        return [self]

    @property
    def unweighted(self) -> "Operator":
        return self

    @property
    def has_large_mode(self) -> bool:
        return any(mode.is_large for mode in self.all_modes)

    @property
    def is_matrix_free(self) -> bool:
        return any(mode.is_free for mode in self.all_modes)

    @property
    def has_small_factors(self) -> bool:
        """Whether all are, or may be made, dense."""
        return not any(mode.stays_as_it_is for mode in self.all_modes)

    @property
    def is_opaque(self) -> bool:
        return any(mode.is_opaque for mode in self.all_modes)

    @property
    def is_near_underflow(self) -> bool:
        """Whether a factor is so small that its entries may be subnormal."""
        least = math.log2(np.finfo(self.place.precision).smallest_normal / self.place.eps**1.5)
        return any(-math.inf < size < least for mode in self.modes for size in mode.log_norms)

    @property
    def typical_value(self) -> float:
        """The root mean square of the singular values of the heaviest term."""
        logs = map(sum, zip(*(mode.log_norms for mode in self.modes)))
        return exp2(max(logs) - sum(map(math.log2, self.columns)) / 2)

    @property
    def heaviest(self) -> list[int]:
        """In each mode, the factor that matters most."""
        sizes = [sum(logs) for logs in zip(*(mode.log_norms for mode in self.modes))]
        return [sizes.index(max(sizes))] * len(self.modes)

    def unit_steps(self) -> tuple[list[list[int]], int | None]:
        """For each mode and factor, the power of two to take out so that all have about unit size,
        and the power that the operator so loses, unless it is zero."""
        sizes = [
            [mode.log_norms[i] - math.log2(mode.columns) / 2 for mode in self.modes]
            for i in range(self.terms)
        ]
        alive = [all(map(math.isfinite, term)) for term in sizes]
        steps = [whole_steps(g if math.isfinite(g) else 0 for g in term) for term in sizes]
        exponent = max((sum(term) for term, lives in zip(steps, alive) if lives), default=None)
        for term, lives in zip(steps, alive):
            if lives and exponent is not None:
                term[0] += exponent - sum(term)  # The first mode carries the weights of the terms.
        return list(map(list, zip(*steps))), exponent

    def with_modes(self, modes: Sequence[Mode]) -> "Operator":
        """An operator of the same layout."""
        return Operator(modes)

    def with_squared_modes(self, modes: Sequence[Mode]) -> "Operator":
        """The same for modes that hold squared entries, so any weights are squared too."""
        return self.with_modes(modes)

    @cached_property
    def H(self) -> "Operator":
        return Adjoint(self)

    @cached_property
    def links(self) -> list[list[Link]]:
        return self.wiring.links([mode.kinds for mode in self.modes])

    def sparse_matrix(self) -> Any:
        """As CSR, on the host."""
        return assembly.sparse_matrix(self.links)

    @cached_property
    def cores(self) -> Cores | None:
        """The operator as a train of (rank, rows, columns, rank) cores, if far fewer than terms."""
        return self._compressed()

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
        return self.product.apply(batch)

    @cached_property
    def product(self) -> Product:
        return cheapest_product(self.modes)

    def apply_by_modes(self, batch: Array) -> Array:
        """The same, blind to the values of the factors, so that PyTorch can differentiate it."""
        return by_modes(self.modes, batch)

    @property
    def rank(self) -> int:
        """The factor by which applying the operator multiplies a train's ranks."""
        return self.terms if self.cores is None else max(ranks_of(self.cores))

    def transposed_matrix(self) -> Array:
        """The assembled matrix, transposed, in memory of its own."""
        *leading, last = (mode.array.mT for mode in self.modes)
        product = functools.reduce(kronecker, leading, self.place.ones(self.terms, 1, 1))
        # As a stack of products, the entries arrive in their order and need no copy.
        blocks = matmul(
            contiguous(permute(product, 1, 2, 0))[:, None, :, :], contiguous(permute(last, 1, 0, 2))
        )
        return reshape(blocks, self.unknowns, -1)


def _square_of_image(operator: Cores, cores: Cores) -> tuple[float, float]:
    """⟨X, LᴴL X⟩ for a left-orthogonal X, and the size of what may have cancelled in it."""
    # With orthogonal cores of unit size to its left, a partial product counts as large as it is.
    place, sizes = Place.of(cores[0]), [math.sqrt(core.shape[2]) for core in operator]
    flat = (reshape(c, c.shape[0], -1, c.shape[3]) / size for c, size in zip(operator, sizes))
    product, peaks = place.ones(1, 1, 1, 1), []
    for core, block, size in reversed(list(zip(cores, left_orthogonalised(list(flat)), sizes))):
        block = size * reshape(block, block.shape[0], -1, core.shape[1], block.shape[2])
        product = contract("bqsd,amb->amqsd", product, core)
        product = contract("amqsd,pnmq->apnsd", product, block)
        product = contract("apnsd,rnks->aprkd", product, conj(block))
        product = contract("aprkd,ckd->aprc", product, conj(core))
        peaks.append(place.xp.max(abs(product)))
    square, *largest = read([real(product[0, 0, 0, 0]), *peaks])
    return square, max(largest)


class Adjoint(Operator):
    def __init__(self, original: Operator) -> None:
        super().__init__([mode.H for mode in original.modes])
        self._compressed = original._compressed  # The original itself would close a cycle.

    @cached_property
    def cores(self) -> Cores | None:
        cores = self._compressed()
        return cores and [conj(permute(core, 0, 2, 1, 3)) for core in cores]
