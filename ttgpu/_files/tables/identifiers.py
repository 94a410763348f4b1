"""Which columns of numbers name their rows rather than describe them."""

import enum
import re

import numpy as np
import scipy  # Its parts load at first use.

from .parsing import Table

FEW_ROWS = 10  # in which a column may count up, or never repeat, by chance
_ID = re.compile(r"(?i:(.*[ _.])?u?id|id[ _.].*|row[ _.]?(id|names?)|unnamed: 0|#)|.*[a-z]I[dD]")
_PERHAPS_ID = re.compile(
    r"(.*[ _.])?(no|nr|num|number|index|idx|key|code|name|row|sample|serial|record|case|subject"
    r"|patient|participant|customer|user|account|accession)[.#]?"
)
_BY_CHANCE = 0.01


class ColumnRole(enum.Enum):
    FEATURE = enum.auto()
    UNCLEAR = enum.auto()
    IDENTIFIER = enum.auto()


def is_named_as_id(table: Table, k: int) -> bool:
    name = table.names[k] if table.names else ""
    return bool(_ID.fullmatch(name) or _PERHAPS_ID.fullmatch(table.keys[k]))


def judged(table: Table, k: int, labels: np.ndarray | None) -> ColumnRole:
    """Whole numbers are an ID if their name says so, or if they count the rows. Others that hardly
    repeat are an ID only if they look like one and also say nothing of the labels."""
    values = table.rough_numbers(k)
    if not np.array_equal(values, np.round(values)):
        return ColumnRole.FEATURE
    if table.names and _ID.fullmatch(table.names[k]):
        return ColumnRole.IDENTIFIER
    if len(np.unique(values)) < 0.9 * len(values):
        return ColumnRole.FEATURE
    if table.names and not table.names[k]:  # pandas and R write their index so.
        return ColumnRole.IDENTIFIER
    if len(values) < FEW_ROWS and not is_named_as_id(table, k):
        return ColumnRole.FEATURE
    if np.ptp(values) == len(values) - 1 and min(values) in (0, 1):
        return ColumnRole.IDENTIFIER
    looks_so = is_named_as_id(table, k) or all(np.diff(values) > 0) or not (k or table.names)
    if looks_so == _tells_apart(values, labels):
        return ColumnRole.UNCLEAR
    return ColumnRole.IDENTIFIER if looks_so else ColumnRole.FEATURE


def _tells_apart(values: np.ndarray, labels: np.ndarray | None) -> bool:
    """By Kruskal and Wallis's test. Where it cannot be made, the column gets the benefit."""
    if labels is None:
        return False
    groups = [values[labels == label] for label in np.unique(labels)]
    is_testable = 1 < len(groups) <= len(values) / 2 and len(values) >= FEW_ROWS
    return not is_testable or bool(scipy.stats.kruskal(*groups).pvalue < _BY_CHANCE)
