"""The user's operator and tensors, checked and moved to one place."""

from dataclasses import dataclass, replace
from typing import Any

from .._backend.arrays import is_complex
from .._backend.place import Place
from .._backend.scaling import log_norm
from .._operator.kronecker import KroneckerSum, Terms, checked_tensor, factors_of, prepared
from .._operator.modes import Mode
from .._operator.out_of_core import in_core, is_streamed
from .._operator.system import Prepared, System
from .._tensors.cores import Cores
from .._tensors.forms import Tensor, arrays_of, put_tensor
from .._tensors.train import TensorTrain
from .placement import Placement


@dataclass(frozen=True)
class Inputs:
    kronecker: KroneckerSum
    rhs: list[Tensor]
    x0: Tensor | None
    placement: Placement

    @classmethod
    def checked(
        cls, terms: Terms | KroneckerSum, rhs: dict[str, Any], x0: Any, device: str | None
    ) -> "Inputs":
        """Shapes and types only: nothing is moved or read yet. `rhs` is keyed by argument name."""
        kronecker = terms if isinstance(terms, KroneckerSum) else KroneckerSum(terms, copy=False)
        tensors = [
            checked_tensor(F, name, kronecker.output_shape, "rows") for name, F in rhs.items()
        ]
        arrays = factors_of(kronecker) + [a for tensor in tensors for a in arrays_of(tensor)]
        place = Place.common(arrays, device)
        if x0 is not None:
            x0 = checked_tensor(x0, "x0", kronecker.input_shape, "columns")
            if any(map(is_complex, arrays_of(x0))):
                place = place.as_complex()
        return cls(kronecker, tensors, x0, Placement.all_in(place))

    @property
    def is_streamed(self) -> bool:
        return any(is_streamed(self.kronecker, rhs) for rhs in self.rhs)

    def single(self, number: int) -> "Inputs":
        """One right-hand side alone. Its out-of-core modes are read here, and made small."""
        kronecker, rhs = self.kronecker, self.rhs[number]
        if is_streamed(kronecker, rhs):
            kronecker, rhs = in_core(kronecker, rhs, self.placement.home.precision)
        return replace(self, kronecker=kronecker, rhs=[rhs])

    def placed(self, device: str | None, max_rank: int | None) -> "Inputs":
        """With each phase in its cheapest place, where the choice is ours."""
        home = self.placement.home
        if device != "auto" or not home.is_cuda or not self.rhs:
            return self
        modes = [Mode(list(factors)) for factors in zip(*self.kronecker.terms)]
        return replace(self, placement=Placement.cheapest(home, modes, self.rhs, max_rank))

    @property
    def prepared(self) -> Prepared:
        return prepared(self.kronecker, self.placement.reduction)

    def system(self, damp: float) -> System:
        return self.prepared.system(float(damp), self.placement.iteration)

    def tensor(self, number: int) -> Tensor:
        return put_tensor(self.rhs[number], self.placement.reduction)

    def start(self, max_rank: int | None) -> Cores | None:
        """x0 as a train within the rank cap."""
        if self.x0 is None:
            return None
        x0 = put_tensor(self.x0, self.placement.iteration)
        for array in arrays_of(x0):
            log_norm(array, "x0")
        train = TensorTrain(x0, copy=False) if isinstance(x0, list) else TensorTrain.from_dense(x0)
        if max_rank is not None and max(train.ranks) > max_rank:
            train = train.round(0.0, max_rank)
        return train.cores
