"""The subsampled randomized trigonometric transform, on every tall mode."""

from dataclasses import dataclass

import numpy as np

from .._backend.api import public
from .._backend.arrays import Array, stack
from .._backend.checks import check_count
from .._backend.dense.contract import fibres_of, fold, unfold, with_mode
from .._backend.dense.cosine import SampledCosine, fast_length
from .._backend.place import Place
from .._operators.modes import Mode
from .._operators.operator import Operator
from .._tensors.forms import Tensor


@public
@dataclass(frozen=True)
class SRHT:
    """Options of the sketch: random signs, an orthonormal cosine transform, and row sampling.

    Parameters
    ----------
    size
        The rows that each mode keeps; by default 2·d·ℓ·m. A mode that has no more is left alone.
    refine
        Iterations on the original problem, starting from the solution of the sketched one. For
        an X of low rank they are thin passes over the factors, with the sketch as the
        preconditioner. Unless the method is a named LSQR, more follow while X may be as far from
        the minimiser as zero is.

    Examples
    --------
    >>> import numpy as np, ttgpu
    >>> A = np.random.default_rng(0).random((2000, 3))
    >>> result = ttgpu.solve([[A]], A @ [1, 2, 3], sketch=ttgpu.SRHT(size=50), seed=0)
    >>> result.x.full().round(6)
    array([1., 2., 3.])
    """

    size: int | None = None
    refine: int = 0

    def __post_init__(self) -> None:
        check_count("size", self.size, 1, optional=True)
        check_count("refine", self.refine, 0)


def checked_sketch(sketch: object) -> SRHT | None:
    if sketch is None or isinstance(sketch, SRHT):
        return sketch
    if isinstance(sketch, str) and sketch == "srht":
        return SRHT()
    raise ValueError(f"sketch must be None, 'srht' or a ttgpu.SRHT, not {sketch!r}.")


def draw(rows: int, size: int, rng: np.random.Generator, place: Place) -> SampledCosine | None:
    """One sketch from `rows` to `size` rows. Drawn on the host, so a seed serves every device."""
    if size >= rows:
        return None
    length = fast_length(rows)
    signs = 2.0 * rng.integers(2, size=rows) - 1
    return SampledCosine(signs, np.sort(rng.choice(length, size, replace=False)), length, place)


def sketched(
    operator: Operator, rhs: Tensor, size: int | None, rng: np.random.Generator
) -> tuple[Operator, Tensor]:
    """The problem with one sketch for each mode, shared by all its factors and by F."""
    modes = list(operator.modes)
    rhs = list(rhs) if isinstance(rhs, list) else rhs
    for j, mode in enumerate(modes):
        rows = size or 2 * len(modes) * mode.terms * mode.columns
        if rows < min(mode.columns, mode.rows):
            raise ValueError(
                f"SRHT(size={rows}) keeps fewer rows than mode {j} has unknowns ({mode.columns}). "
                "Raise size, or leave it None."
            )
        sketch = draw(mode.rows, rows, rng, operator.place)
        if sketch is None or mode.is_free:
            continue
        modes[j] = Mode(stack([sketch @ factor for factor in mode.factors]))
        if isinstance(rhs, list):
            rhs[j] = _on_fibres(sketch, rhs[j])
        else:
            rhs = with_mode(rhs, j, _on_fibres(sketch, fibres_of(rhs, j)))
    return operator.with_modes(modes), rhs


def _on_fibres(sketch: SampledCosine, fibres: Array) -> Array:
    return fold(sketch @ unfold(fibres), fibres.shape[0])
