"""A file of labels alone."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._backend.arrays import densified
from ..access import FileError
from ..contents import Svmlight, read_contents
from ..text import Text
from .cells import COMMENT_MARKS, is_number
from .columns import guessed_labels
from .hints import Hints
from .identifiers import ColumnRole, judged
from .labels import as_labels
from .layout import Dialect, counts_rows, layout_of
from .parsing import Table

LABEL_VARIABLES = ("gnd", "y", "labels", "idx")


class LabelFile:
    def __init__(self, path: Path, hints: Hints) -> None:
        self._path, self._is_a_list, self.has_columns = path, False, False
        contents = read_contents(path, hints.encoding)
        if isinstance(contents, Svmlight):
            self.cells: Any = contents.labels
        elif isinstance(contents, dict):
            self.cells = label_vector(contents[_variable(contents, path, hints)], path)
        else:
            self.cells = self._cells(contents, hints)

    def labels(self, counts: tuple[int, ...]) -> np.ndarray:
        """There should be one of `counts` of them."""
        cells = self.cells
        is_one_over = len(cells) not in counts and len(cells) - 1 in counts
        if self._is_a_list and is_one_over and cells.count(cells[0]) == 1:
            note = f"has one label too many, so {cells[0]!r} was taken for a header."
            warnings.warn(f"{self._path} {note}", stacklevel=1)
            cells = cells[1:]
        return as_labels(cells, self._path)

    def _cells(self, text: Text, hints: Hints) -> list[str]:
        delimiter = hints.dialect.delimiter or _delimiter(text, hints)
        dialect = replace(hints.dialect, delimiter=delimiter, missing=None)
        table = Table(text, replace(dialect, header=False))
        if len(table) == 1 or table.width == 1:
            self._is_a_list = True
            return [cell for k in range(table.width) for cell in table.cells(k)]
        table, self.has_columns = Table(text, dialect), True
        columns = list(range(table.width))
        column = hints.label_position(table.names, table.width)
        if column is None and hints.label_column is None:
            is_indexed = table.width == 2 and (
                judged(table, 0, None) is ColumnRole.IDENTIFIER or counts_rows(table.cells(0))
            )
            column = 1 if is_indexed else guessed_labels(table, columns)
        if column is None:
            raise FileError(
                f"{self._path} has several columns, {', '.join(map(table.title, columns))}. Name "
                "the labels with --label-column."
            )
        return table.cells(column)


def label_vector(value: Any, path: Path) -> np.ndarray:
    if not hasattr(value, "shape") or sum(size > 1 for size in value.shape) > 1:
        raise FileError(f"{path}: the labels must be one vector. See --label-variable.")
    return np.ravel(densified(value))


def _variable(variables: dict[str, Any], path: Path, hints: Hints) -> str:
    if hints.is_among(hints.label_variable, variables):
        return str(hints.label_variable)
    names = [name for name in LABEL_VARIABLES if name in variables] or list(variables)
    if len(names) != 1 or (hints.label_variable and names != ["array"]):
        raise FileError(
            f"{path} holds {', '.join(variables)}. Name the labels with --label-variable."
        )
    return names[0]


def _delimiter(text: Text, hints: Hints) -> str:
    """Spaces part the words of one label, such as Stage 2, unless a column names the rows."""
    layout = layout_of(text, Dialect(header=False))
    is_parted = layout.delimiter != " " and len(layout.head) > 1
    if is_parted or len(layout.head[0]) == 1:
        return layout.delimiter
    rows = [line.split() for line in text.lines() if not line.startswith(COMMENT_MARKS)]
    rows = [cells for cells in rows if cells]
    is_regular = len({len(cells) for cells in rows[1:]}) == 1 and len(rows[-1]) > 1
    is_named = len({cells[0] for cells in rows}) == len(rows) > 3
    is_table = is_named or hints.label_column or all(is_number(c) for r in rows[1:] for c in r)
    return " " if is_regular and is_table else ","
