"""The statistics of a train: those of the linear model that is tangent to it, at its ranks."""

import math
from collections.abc import Iterator

import numpy as np

from .._backend.arrays import (
    Array,
    blocks,
    concat,
    conj,
    or_one,
    permute,
    quotient,
    read,
    real,
    reshape,
    squares,
    total,
)
from .._backend.caching import cached_property
from .._backend.dense.linalg import inverse_root
from .._backend.scaling import shifted
from .._driver.sampled import Sampled
from .._fitting.scattered import Scattered
from .._operators.interfaces import LocalOperator
from .._operators.linear import Linear, cores_of
from .._operators.normal_blocks import normal_blocks
from .._operators.operator import Operator
from .._operators.tangent import Tangent, interfaces_of
from .._tensors.cores import Cores, balanced, left_orthogonalised, mirrored, tall
from .._tensors.forms import put_tensor
from .._tensors.truncation import trimmed
from .._transforms.gram_whitening import whitened_by_gram
from .._transforms.preconditioner import Preconditioner
from .._transforms.prepared import Prepared
from .variance import Asked

_COPIES = 6  # of the matrix on the parameters
_BLOCK_ENTRIES = 2**22


class Linearised:
    """For samples, the data's operator in `prepared` is what their Gram matrix would be if the
    modes were sampled independently."""

    def __init__(self, prepared: Prepared, x: Cores, sampled: Sampled | None = None) -> None:
        self._prepared, self._sampled, self._place = prepared, sampled, prepared.operator.place
        whitened = whitened_by_gram(prepared)
        self._variables = whitened[0] if whitened else Preconditioner(prepared.operator)
        y = self._variables.to_y(balanced(put_tensor(x, self._place))[0])
        y = trimmed(left_orthogonalised(y), (10 * self._place.eps) ** 2, None, by_gram=False)
        self._lefts = mirrored(trimmed(mirrored(y), 0.0, None, by_gram=False))
        self._rights = trimmed(self._lefts, 0.0, None, by_gram=False)
        gauge = sum(core.shape[2] ** 2 for core in self._lefts[:-1])
        self.parameters = sum(math.prod(core.shape) for core in self._lefts) - gauge

    @property
    def multiplications(self) -> float:
        """For `edf`."""
        rows = 0 if self._sampled is None else self._sampled.count
        return self.parameters**2 * (rows + 2 * self.parameters)

    def rough_edf(self) -> float:
        """As if the normal equations were diagonal in the cores' singular vectors. It costs about
        as much as a sweep."""
        operator, xp, sums = self._prepared.operator, self._place.xp, []
        of_data, of_all = map(self._diagonals, (operator.parts[0], operator))
        for core, own, whole in zip(self._lefts, of_data, of_all):
            # A change within the range of a core is one of the next core.
            repeated = 0.0 if core is self._lefts[-1] else xp.sum(squares(tall(core)), axis=1)
            sums.append(xp.sum(xp.sum(quotient(own, whole), axis=1) * (1 - repeated)))
        return read([total(sums)])[0]

    @cached_property
    def edf(self) -> float:
        """The trace of the hat matrix, or an estimate if there is no room for that."""
        has_room = self._place.has_room(_COPIES * self.parameters**2 * self._place.itemsize)
        return self._factorised[1] if has_room else self.rough_edf()

    def deviations(self, asked: Asked) -> Array:
        """The standard errors for noise of variance one."""
        root, (cores, exponent) = self._factorised[0], self._by_rows(asked.linear)
        parts = [
            self._place.xp.sum(squares(root @ conj(self._rows(cores, asked.indices(own)))), axis=0)
            for own in self._blocks(math.prod(asked.shape))
        ]
        return shifted(concat(parts) ** 0.5, exponent - self._prepared.exponent)

    def _diagonals(self, operator: Operator) -> Iterator[Array]:
        modes = [
            own if change.right is None else own.changed(change.right)
            for own, change in zip(normal_blocks(operator).modes, self._variables.changes)
        ]
        for own, (left, right) in zip(modes, interfaces_of(modes, self._lefts, self._rights)):
            yield abs(LocalOperator(left, own, right).diagonal())

    @cached_property
    def _tangent(self) -> Tangent:
        """Orthonormal in the whitened variables (Holtz, Rohwedder and Schneider, 2012)."""
        xp, (*leading, last) = self._place.xp, self._lefts
        others = (xp.linalg.qr(tall(own), mode="complete")[0][:, own.shape[2] :] for own in leading)
        free = [*others, self._place.eye(last.shape[0] * last.shape[1])]
        free = [reshape(q, *core.shape[:2], q.shape[1]) for q, core in zip(free, self._lefts)]
        return Tangent(*map(self._in_x, (self._lefts, self._rights, free)))

    def _in_x(self, cores: Cores) -> Cores:
        changes = (change.right for change in self._variables.changes)
        return [y if m is None or not y.shape[2] else m @ y for m, y in zip(changes, cores)]

    @cached_property
    def _factorised(self) -> tuple[Array, float]:
        """R, with RᴴR the inverse of the normal matrix, and the trace of the hat matrix."""
        place, size = self._place, self.parameters
        what = f"The covariance of the {size:,} parameters of this train"
        place.require(_COPIES * size**2, what, "Lower max_rank")
        data, *penalties = self._prepared.operator.parts
        gram = self._matrix(data) if self._sampled is None else self._of_samples(self._sampled)
        normal = total([gram, *map(self._matrix, penalties)])
        lengths = or_one(abs(place.xp.linalg.diagonal(normal))) ** 0.5
        normal = (normal / lengths / lengths[:, None])[None, ...]
        ridges = (place.eps**power * place.eye(size) for power in (0.8, 0.5, 0.2))
        roots = (inverse_root(normal + ridge) for ridge in ridges)  # for what nothing determines
        root = next(own for own in roots if own is not None)[0, ...] / lengths
        return root, float(real(place.xp.sum((root @ gram) * conj(root))))

    def _matrix(self, operator: Operator) -> Array:
        return self._tangent.matrix(normal_blocks(operator).modes)

    def _of_samples(self, sampled: Sampled) -> Array:
        cores, exponent = self._by_rows(sampled.linear)
        points, outputs = np.nonzero(sampled.all_roots)
        roots = np.ldexp(sampled.all_roots[points, outputs], exponent - self._prepared.exponent)

        def gram(own: slice) -> Array:
            rows = sampled.rows[points[own]]
            indices = [rows] * sampled.variables if rows.ndim == 1 else list(rows.T)
            design = self._rows(cores, [*indices, outputs[own]]) * self._place.put(roots[own])
            return conj(design) @ design.mT

        return total(map(gram, self._blocks(len(points))))

    def _by_rows(self, linear: Linear) -> tuple[Cores, int]:
        """Its cores, with rows of about unit length, and the power of two that they lack."""
        cores = cores_of(linear, self._place)
        flat, exponent = balanced([reshape(c, c.shape[0], -1, c.shape[3]) for c in cores])
        return [reshape(new, *old.shape) for new, old in zip(flat, cores)], exponent

    def _blocks(self, count: int) -> list[slice]:
        return blocks(count, max(_BLOCK_ENTRIES // self.parameters, self.parameters // 4))

    def _rows(self, cores: Cores, indices: list[np.ndarray]) -> Array:
        """The derivatives of these entries of an operator's image, shaped (parameters, entries)."""
        place, tangent, count = self._place, self._tangent, len(indices[0])
        sites = [
            Scattered(permute(place.xp.take(core, place.upload(index), axis=1), 0, 3, 2, 1))
            for core, index in zip(cores, indices)
        ]
        rights = [left := place.ones(1, 1, 1, count)]
        for site, core in zip(sites[:0:-1], mirrored(tangent.rights)):
            rights.append(site.mirrored().advanced(rights[-1], core))
        parts = []
        for site, core, free, right in zip(sites, tangent.lefts, tangent.free, reversed(rights)):
            if free.shape[2]:
                pairs = site.advanced(left, free) * permute(right, 0, 2, 1, 3)
                parts.append(reshape(place.xp.sum(pairs, axis=0), -1, count))
            left = site.advanced(left, core)
        return concat(parts)
