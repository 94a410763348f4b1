"""The user's operators and tensors, checked and moved to one place."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend.arrays import Array, Matrix, is_complex, is_sparse
from .._backend.caching import cached_property
from .._backend.foreign import pytorch
from .._backend.foreign.matrices import is_matrix_free
from .._backend.place import LARGE_SPARSE, Place
from .._backend.scaling import log_norm
from .._fitting.samples import Samples
from .._methods.amen.options import AMEn
from .._methods.lsqr.options import LSQR
from .._operators.factors import Identity
from .._operators.kronecker import KroneckerSum, as_linear
from .._operators.linear import Linear, arrays_in, cached_with, operator_in, sized_by
from .._operators.modes import Mode
from .._operators.operator import Operator
from .._tensors.checked import as_tensor, checked_tensor
from .._tensors.cores import Cores, full_ranks, is_capped
from .._tensors.forms import Tensor, arrays_of, put_tensor
from .._tensors.train import TensorTrain
from .._tensors.tucker import Tucker, in_double
from .._transforms.out_of_core import in_core, is_streamed
from .._transforms.prepared import Objective, Prepared, Reduced, prepare
from .._transforms.rewrites import is_firm, row_scaled
from .._transforms.row_space import is_wide, row_space
from .penalties import CheckedPenalty, Posed, checked_penalties
from .placement import Placement
from .settings import Settings
from .weights import Weights, unmasked


@dataclass(frozen=True)
class Inputs:
    linear: Linear
    rhs: list[Tensor]
    weights: list[Weights | None]  # for each right-hand side
    penalties: list[CheckedPenalty]
    starts: list[Tensor | None]  # for each right-hand side
    placement: Placement
    pins_unused: bool = False
    bases: tuple[Array | None, ...] = ()  # X = Y ×ⱼ bases[j], where `linear` acts on Y

    @classmethod
    def checked(
        cls,
        terms: Posed,
        rhs: dict[str, Any],
        x0: Any,
        device: str | None,
        weights: Any = None,
        penalties: Iterable[Any] | None = None,
    ) -> "Inputs":
        """Nothing is moved yet, and only weights are read. `rhs` is keyed by argument name."""
        if name := next((name for name, F in rhs.items() if isinstance(F, Samples)), None):
            raise TypeError(f"{name} is a Samples object, which only solve and explain take.")
        pairs = {name: unmasked(F) for name, F in rhs.items()}
        rhs, masks = {name: F for name, (F, _) in pairs.items()}, [m for _, m in pairs.values()]
        linear = _operator_for(terms, rhs)
        tensors = [checked_tensor(F, name, linear.output_shape, "rows") for name, F in rhs.items()]
        arrays = [*arrays_in(linear), *(a for tensor in tensors for a in arrays_of(tensor))]
        given = [mask.reshape(linear.output_shape) for mask in masks if mask is not None]
        gaps = (
            functools.reduce(np.logical_and, given) if given and len(given) == len(masks) else None
        )
        penalties = checked_penalties(penalties, linear.input_shape, gaps)
        arrays += [a for penalty in penalties for a in penalty.arrays]
        pytorch.refuse_transforms([*arrays, *getattr(weights, "cores", [weights])])
        home = Place.common(arrays, device)
        for k, (name, F) in enumerate(rhs.items()):
            if isinstance(F, Tucker) and not home.is_single and Place.of(F.core).is_single:
                tensors[k] = checked_tensor(in_double(F), name, linear.output_shape, "rows")
        starts = _checked_starts(x0, len(rhs), linear.input_shape, is_for_many="F" not in rhs)
        if any(is_complex(a) for own in starts if own is not None for a in arrays_of(own)):
            home = home.as_complex()

        def weighed(mask: Any) -> Weights:
            return Weights.checked(weights, mask, linear.output_shape, home.eps)

        masks = masks or [None]  # A factorisation has weights, and no F.
        shared = None if weights is None or gaps is not None else weighed(None)
        each = [shared if mask is None else weighed(mask) for mask in masks]
        return cls(linear, tensors, each, penalties, starts, _placement(home, arrays))

    @property
    def is_shared(self) -> bool:
        """Whether all right-hand sides meet the same operator."""
        is_read = any(is_streamed(self.linear, rhs) for rhs in self.rhs)
        return not is_read and len(set(map(id, self.weights))) <= 1

    @property
    def has_general_weights(self) -> bool:
        every = [*self.weights, *(penalty.weights for penalty in self.penalties)]
        return any(weights is not None and weights.rest is not None for weights in every)

    def with_own_factors(self, terms: Posed) -> "Inputs":
        """For `backward`, by when the user may have overwritten the arrays. An operator object has
        its own already, and keeps its factorisations."""

        def own(linear: Linear) -> Linear:
            return KroneckerSum(linear.terms) if isinstance(linear, KroneckerSum) else linear

        linear = self.linear if isinstance(terms, Linear) else own(self.linear)
        penalties = [replace(penalty, linear=own(penalty.linear)) for penalty in self.penalties]
        return replace(self, linear=linear, penalties=penalties)

    def only(self, number: int) -> "Inputs":
        return replace(
            self,
            rhs=[self.rhs[number]],
            weights=[self.weights[number]],
            starts=[self.starts[number]],
        )

    def for_plan(self, settings: Settings) -> "Inputs":
        """The plan may pin unused entries, unless that rules out the low rank that is asked for. A
        named method takes its steps on the problem as it is posed."""
        is_free = not is_capped(self.linear.input_shape, settings.max_rank)
        return replace(self, pins_unused=is_free and settings.method in ("auto", "direct"))

    def in_row_space(self, settings: Settings) -> "Inputs":
        """With each mode that the penalties leave alone confined to the row space of its factors,
        where the damping makes that the minimiser's."""
        linear, place = self.linear, self.placement.reduction
        is_planned = settings.method in ("auto", "direct") and all(x is None for x in self.starts)
        if not (
            settings.damp and is_planned and isinstance(linear, KroneckerSum) and self.is_shared
        ):
            return self
        operator = operator_in(linear, place)
        is_weak = not is_firm(self.operator, settings.damp)
        chosen = [j for j, mode in enumerate(operator.modes) if is_weak or is_wide(mode)]
        if not chosen or any(penalty.target is not None for penalty in self.penalties):
            return self
        for penalty in self.penalties:
            own = operator_in(penalty.linear, place)
            is_plain = penalty.weights is None and own.is_sum
            chosen = [j for j in chosen if is_plain and all(own.modes[j].identity_scales)]
        bases, confined = cached_with(
            linear, (row_space, place, *chosen), functools.partial(_confined, operator, chosen)
        )
        if confined is None:
            return self
        penalties = [replace(p, linear=_resized(p.linear, bases, place)) for p in self.penalties]
        return replace(self, linear=confined, penalties=penalties, bases=bases)

    def single(self, number: int) -> "Inputs":
        """One right-hand side alone. Its out-of-core modes are read here, and made small."""
        inputs = self.only(number)
        if not isinstance(self.linear, KroneckerSum) or not is_streamed(self.linear, *inputs.rhs):
            return inputs
        if inputs.weights[0] is not None:
            raise ValueError(
                "Weights and masks need the factors and F in memory. Load them with np.array, or "
                "scale their rows by the square roots of the weights yourself."
            )
        linear, rhs = in_core(self.linear, inputs.rhs[0], self.placement.home.precision)
        return replace(inputs, linear=linear, rhs=[rhs])

    def placed(self, device: str | None, max_rank: int | None) -> "Inputs":
        """With each phase in its cheapest place, where the choice is ours."""
        home = self.placement.home
        if device != "auto" or not home.is_cuda or not self.rhs:
            return self
        if any(map(is_matrix_free, arrays_in(self.linear))):
            return replace(self, placement=Placement(home, home.host(), home.host()))
        if isinstance(self.linear, KroneckerSum):
            modes = [Mode(list(factors)) for factors in zip(*self.linear.terms)]
        else:
            modes = operator_in(self.linear, Place.common(arrays_in(self.linear))).modes
        return replace(self, placement=Placement.cheapest(home, modes, self.rhs, max_rank))

    @cached_property
    def operator(self) -> Operator:
        """With the part of the weights that has rank one."""
        place, weights = self.placement.reduction, self.shared_weights
        plain = operator_in(self.linear, place)
        return plain if weights is None else row_scaled(plain, list(map(place.put, weights.roots)))

    def objective(self, damp: float) -> Objective:
        place, weights = self.placement.iteration, self.shared_weights
        roots = None if weights is None or weights.rest is None else place.put(weights.rest)
        penalties = [penalty.operator(place) for penalty in self.penalties]
        scales = () if weights is None else weights.roots
        return Objective(float(damp), penalties, roots, self.pins_unused, scales)

    def prepared(self, damp: float, *, is_put_off: bool = False) -> Prepared:
        """Kept with the user's operator: its reduction, and the rest for the latest damping."""
        objective, placement = self.objective(damp), self.placement
        if self.shared_weights is not None:
            # No basis of one mode holds a range with general weights.
            reduced = Reduced(
                self.operator, skip=objective.roots is not None, is_put_off=is_put_off
            )
            return prepare(reduced, objective, placement.iteration)
        place = placement.reduction
        reduce = functools.partial(Reduced, self.operator, is_put_off=is_put_off)
        reduced = cached_with(self.linear, (Reduced, place, is_put_off), reduce)
        latest: dict[object, Prepared] = cached_with(
            self.linear, (Prepared, place, is_put_off), dict
        )
        if objective.penalties:
            return prepare(reduced, objective, placement.iteration)
        if (
            prepared := latest.get(key := (objective.damp, self.pins_unused, placement.iteration))
        ) is None:
            latest.clear()
            latest[key] = prepared = prepare(reduced, objective, placement.iteration)
        return prepared

    @property
    def shared_weights(self) -> Weights | None:
        return next(iter(self.weights), None)

    def tensor(self, number: int) -> Tensor:
        rhs, weights, place = self.rhs[number], self.weights[number], self.placement.reduction
        return put_tensor(rhs, place) if weights is None else weights.times(rhs, place)

    @cached_property
    def targets(self) -> list[Tensor | None]:
        return [penalty.rhs(self.placement.iteration) for penalty in self.penalties]

    def starts_within(self, max_rank: int | None) -> list[Cores | None]:
        distinct = {id(own): own for own in self.starts}
        trains = {
            key: start_of(x0, self.placement.iteration, max_rank) for key, x0 in distinct.items()
        }
        return [trains[id(own)] for own in self.starts]

    @property
    def is_masked_kernel(self) -> bool:
        """Whether gaps take rows from an L that could be a covariance, and nothing replaces
        them."""
        weights, linear = self.shared_weights, self.linear
        if weights is None or self.penalties or linear.input_shape != linear.output_shape:
            return False
        if weights.count == math.prod(linear.output_shape):
            return False
        modes = operator_in(linear, self.placement.reduction).modes
        is_plain = all(isinstance(kind, Identity) for mode in modes for kind in mode.kinds)
        return not is_plain and all(mode.is_hermitian for mode in modes)


def _confined(
    operator: Operator, chosen: list[int]
) -> tuple[tuple[Array | None, ...], KroneckerSum | None]:
    bases = tuple(row_space(m) if j in chosen else None for j, m in enumerate(operator.modes))
    if all(basis is None for basis in bases):
        return bases, None
    modes = (mode.between(None, basis) for mode, basis in zip(operator.modes, bases))
    return bases, KroneckerSum(zip(*(mode.factors for mode in modes)), copy=False)


def _resized(penalty: Linear, bases: tuple[Array | None, ...], place: Place) -> KroneckerSum:
    """With its identities at the size of the bases."""
    modes = (
        mode.factors
        if basis is None
        else [place.eye(basis.shape[1]) * scale for scale in mode.identity_scales]
        for mode, basis in zip(operator_in(penalty, place).modes, bases)
    )
    return KroneckerSum(zip(*modes), copy=False)


def _checked_starts(
    x0: Any, count: int, shape: tuple[int, ...], *, is_for_many: bool
) -> list[Tensor | None]:
    """One for all, unless it is a list of tensors that each have the shape of X."""

    def checked(own: Any, name: str) -> Tensor | None:
        return None if own is None else checked_tensor(own, name, shape, "columns")

    def is_a_start(own: Any) -> bool:
        return own is None or tuple(as_tensor(own, "x0", len(shape)).shape) == shape

    is_list = isinstance(x0, list | tuple) or (isinstance(x0, np.ndarray) and x0.ndim > len(shape))
    if not (is_for_many and is_list and any(map(is_a_start, x0))):
        return [checked(x0, "x0")] * count
    if len(x0) != count:
        raise ValueError(f"x0 lists {len(x0)} starts, but Fs has {count} right-hand sides.")
    return [checked(own, f"x0[{k}]") for k, own in enumerate(x0)]


def start_of(x0: Tensor | None, place: Place, max_rank: int | None) -> Cores | None:
    """x0 as a train within the rank cap."""
    if x0 is None:
        return None
    x0 = put_tensor(x0, place)
    for array in arrays_of(x0):
        log_norm(array, "x0")
    train = TensorTrain(x0) if isinstance(x0, list) else TensorTrain.from_dense(x0)
    if max_rank is not None and max(train.ranks) > max_rank:
        train = train.round(0.0, max_rank)
    return train.cores


def _operator_for(terms: Posed, rhs: dict[str, Any]) -> Linear:
    linear = as_linear(terms)
    return next((sized_by(linear, F, name) for name, F in rhs.items()), linear)


def _placement(home: Place, arrays: list[Matrix]) -> Placement:
    """Where its own library would be slow, or would make sparse factors dense, a problem is lent
    to NumPy or CuPy."""
    is_large = any(is_sparse(array) and array.shape[1] > LARGE_SPARSE for array in arrays)
    worker = home.host() if is_large and pytorch.is_cpu(home.device) else home.worker
    return Placement(home, worker, worker)


def check_combination(inputs: Inputs, settings: Settings, *, is_sketched: bool = False) -> None:
    method = settings.method
    form = method.format if isinstance(method, LSQR) else "auto"
    operators = inputs.linear, *(penalty.linear for penalty in inputs.penalties)
    are_sums = (isinstance(each, KroneckerSum) for each in operators)
    if form in ("tucker", "matrix") and not all(are_sums):
        raise ValueError(
            f"format={form!r} applies an operator term by term, and a TensorTrainMatrix has no "
            "terms. Use format='tt' or 'dense'."
        )
    if not inputs.has_general_weights:
        return
    reason = "These weights, or this mask, have a rank above one, so the residual is dense and"
    if is_sketched:
        raise ValueError(f"{reason} cannot be sketched mode by mode. Leave the sketch off.")
    if method == "amen" or isinstance(method, AMEn) or form not in ("auto", "dense"):
        raise ValueError(f"{reason} needs dense iterates. Use method='auto' or LSQR('dense').")
    if (settings.max_rank or math.inf) < max(full_ranks(inputs.linear.input_shape)):
        raise ValueError(
            f"{reason} needs dense iterates, which max_rank cannot cap. Leave it off, regularise "
            "with penalties, and round the result."
        )


def check_fit(settings: Settings, *, is_sketched: bool) -> None:
    if settings.method not in ("auto", "direct"):
        raise ValueError("A fit to samples takes method='auto', or 'direct' for an exact one.")
    if is_sketched:
        raise ValueError("Samples cannot be sketched mode by mode. Leave the sketch off.")
