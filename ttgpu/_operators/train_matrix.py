"""The public operator in train form."""

from collections.abc import Iterable
from typing import Any

from .._backend.arrays import Array, as_array, conj, permute
from .._backend.place import Place
from .._backend.public import public
from .._backend.scaling import log_norms
from .._tensors.cores import ranks_of
from .._tensors.train import adopted, check_chain
from .linear import Linear
from .operator import Operator
from .train_operator import operator_of


@public
class TensorTrainMatrix(Linear):
    """The operator whose entry (i₁ … i_d, j₁ … j_d) is G₁[:, i₁, j₁, :] ⋯ G_d[:, i_d, j_d, :].

    `solve` takes it in place of terms, and never expands it into them.

    Parameters
    ----------
    cores
        The arrays G_k, shaped (r_{k-1}, rows, columns, r_k) with r₀ = r_d = 1.
    copy
        With False, the operator may share memory with `cores`, which must then not change.
    """

    def __init__(self, cores: Iterable[Any], *, copy: bool = True) -> None:
        super().__init__()
        arrays = [as_array(core, f"cores[{k}]") for k, core in enumerate(cores)]
        check_chain(arrays, "rows", "columns")
        self._cores = adopted(arrays, copy)

    @property
    def cores(self) -> list[Array]:
        return list(self._cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        return ranks_of(self._cores)

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(int(core.shape[2]) for core in self._cores)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(int(core.shape[1]) for core in self._cores)

    @property
    def H(self) -> "TensorTrainMatrix":
        with Place.common(self._cores).scope():
            return TensorTrainMatrix(conj(permute(core, 0, 2, 1, 3)) for core in self._cores)

    def _arrays(self) -> list[Array]:
        return self._cores

    def _operator(self, place: Place) -> Operator:
        cores = [place.put(core) for core in self._cores]
        log_norms(cores, (f"Core {k} of the operator" for k in range(len(cores))))
        return operator_of(cores)

    def __repr__(self) -> str:
        return f"TensorTrainMatrix({self.input_shape} -> {self.output_shape}, ranks={self.ranks})"
