"""The labels of pandas and xarray objects. ttgpu goes by position, so they must agree."""

import sys
from typing import Any, NamedTuple

import numpy as np

from ..api import warn


class Axis(NamedTuple):
    argument: str
    number: int
    name: object
    labels: np.ndarray | None
    library: str

    def __str__(self) -> str:
        named = "" if self.name is None else f" ({self.name!a})"
        return f"axis {self.number}{named} of {self.argument}"


def are_in_use() -> bool:
    return "pandas" in sys.modules  # xarray imports it.


def axes_of(value: Any, argument: str) -> list[Axis]:
    """Nothing, for a value that carries no labels."""
    pandas, xarray = map(sys.modules.get, ("pandas", "xarray"))
    if pandas and isinstance(value, pandas.DataFrame | pandas.Series):
        library, indexes = "pandas", [(index.name, index) for index in value.axes]
    elif xarray and isinstance(value, xarray.DataArray):
        library, indexes = "xarray", [(name, value.indexes.get(name)) for name in value.dims]
    else:
        return []
    return [
        Axis(argument, k, name, None if index is None else np.asarray(index), library)
        for k, (name, index) in enumerate(indexes)
    ]


def check_alike(reference: list[Axis], other: list[Axis]) -> None:
    """Of two tensors that are taken entry for entry."""
    if len(reference) != len(other):
        return
    names = [[axis.name for axis in axes] for axes in (reference, other)]
    if names[0] != names[1] and set(names[0]) == set(names[1]) and None not in names[0]:
        own, wanted = other[0].argument, reference[0].argument
        call = f"transpose{tuple(names[0])!a}" if other[0].library == "xarray" else "T"
        raise ValueError(
            f"{own} has the axes {names[1]!a}, but {wanted} has {names[0]!a}. Pass {own}.{call}."
        )
    for first, second in zip(reference, other):
        if _difference(first, second):
            raise ValueError(_disagreement(first, second))


def check_order(reference: Axis, other: Axis) -> None:
    """Of a factor's rows or columns. Other labels may be meant, as for a lagged regressor."""
    if (difference := _difference(reference, other)) == "order":
        raise ValueError(_disagreement(reference, other))
    if difference == "some":
        warn(_disagreement(reference, other), UserWarning)


def _difference(first: Axis, second: Axis) -> str | None:
    """Whether the labels differ in their "order", in "some" or in "all"."""
    a, b = first.labels, second.labels
    if a is None or b is None or len(a) != len(b) or _are_close(a, b):
        return None
    a_codes, b_codes = _codes(a, b)
    if a_codes == b_codes:
        return None
    if set(a_codes) == set(b_codes):
        return "order"
    if _are_positions(a) or _are_positions(b):
        return None
    return "all" if set(a_codes).isdisjoint(b_codes) else "some"


def _are_close(a: np.ndarray, b: np.ndarray) -> bool:
    """Coordinates may differ by roundoff, which is far less than their spacing."""
    kinds = {a.dtype.kind, b.dtype.kind}
    if "f" not in kinds or not kinds <= set("iuf"):
        return False
    gaps = np.diff(np.unique(a.astype(float)))
    spacing = np.nanmin(gaps, initial=np.nanmax(abs(a), initial=0.0))
    return np.allclose(a, b, rtol=0, atol=spacing / 100, equal_nan=True)


def _codes(a: np.ndarray, b: np.ndarray) -> list[list[int]]:
    """One number for all the labels that pandas takes as equal, in any time zone or unit. Beside
    text they are compared as text, since the header of a file holds 2001 as "2001"."""
    import pandas

    first, second = (pandas.Index(own, tupleize_cols=False) for own in (a, b))
    both = first.append(second)
    if both.dtype.kind == "O" and any(isinstance(label, str) for label in both):
        both = both.map(lambda a: str(int(a) if isinstance(a, float) and a.is_integer() else a))
    return both.factorize()[0].reshape(2, -1).tolist()


def _are_positions(labels: np.ndarray) -> bool:
    """What pandas gives an axis that has no labels."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def _disagreement(reference: Axis, other: Axis) -> str:
    own, side = other.argument, ("index", "columns")
    if reference.library == "xarray":
        wanted = f"{reference.argument}.indexes[{reference.name!a}]"
    else:
        wanted = f"{reference.argument}.{side[reference.number]}"
    if other.library == "xarray":
        call = f"reindex({{{other.name!a}: {wanted}}})"
    else:
        call = f"reindex({side[other.number]}={wanted})"
    return (
        f"The labels on {other} differ from those on {reference}, and entries are matched by "
        f"position. Align them with {own}.{call}, or pass {own}.to_numpy() if the order is meant."
    )
