"""CSV and its relatives, as spreadsheets write them."""

import collections
import csv
import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from .access import FileError
from .text import decimal_mark, is_number, number

Rows: TypeAlias = list[tuple[int, list[str]]]  # line numbers and cells

_DELIMITERS = ("\t", ";", ",", "|", " ")
_LABEL_NAMES = ("label", "labels", "class", "target", "category", "gnd")
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-")
_SNIFFED_LINES = 200


@dataclass(frozen=True)
class Dialect:
    """What the user has said about their tables. None leaves a point to the file."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    missing: float | None = None


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str] | None
    lines: list[int]  # where each row stands in the file
    columns: list[tuple[str, ...]]
    delimiter: str

    def label_column(self, choice: str | None) -> int | None:
        """The column named by `choice`, or else the one that is plainly the labels, if any."""
        names = [name.casefold() for name in self.names or []]
        if choice is None:
            found = [k for k, name in enumerate(names) if name in _LABEL_NAMES]
            found = found or [k for k, column in enumerate(self.columns) if _is_text(column)]
            if len(found) > 1:
                raise FileError(
                    f"{self.path}: columns {found[0] + 1} and {found[1] + 1} both hold text. Keep "
                    "only numbers and labels, or see --label-column, --header and --delimiter."
                )
            return found[0] if found else None
        if choice.casefold() in names:
            return names.index(choice.casefold())
        position = {"first": "1", "last": str(len(self.columns))}.get(choice, choice)
        if position.isdecimal() and 1 <= int(position) <= len(self.columns):
            return int(position) - 1
        raise FileError(
            f"{self.path} has no column {choice!r}. --label-column takes a header's name, first, "
            f"last, or a number from 1 to {len(self.columns)}."
        )

    def numbers(self, chosen: list[int], dialect: Dialect) -> np.ndarray:
        cells = {cell for k in chosen for cell in self.columns[k]}
        mark = dialect.decimal or decimal_mark(sorted(cells), self.delimiter, self.path)
        values = {cell: number(cell, mark) for cell in cells}
        values |= {cell: dialect.missing for cell in cells if cell.casefold() in _MISSING}
        if None in values.values():
            k, row = next(
                (k, row)
                for k in chosen
                for row, cell in enumerate(self.columns[k])
                if values[cell] is None
            )
            cell, where = (
                self.columns[k][row],
                f"{self.path}, line {self.lines[row]}, column {k + 1}",
            )
            if cell.casefold() in _MISSING:
                raise FileError(f"{where} has no value. Fill it in, or pass --missing 0, say.")
            raise FileError(
                f"{where}: {cell!r} is not a number. Correct it, or see --label-column, --header "
                "and --decimal."
            )
        return np.array([[values[cell] for cell in self.columns[k]] for k in chosen]).T


def read_table(text: str, path: Path, dialect: Dialect) -> Table:
    delimiter = dialect.delimiter
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own hint
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or _sniffed(text)
    rows = _rows(text, delimiter)
    if not rows:
        raise FileError(f"{path} is empty.")
    width = _usual_width(rows)
    rows = _without_titles(rows, width)
    if not any(map(is_number, rows[0][1])):
        width = max(width, len(rows[0][1]))  # A header may name columns that are left empty.
    for line, cells in rows:
        if any(cells[width:]):
            raise FileError(
                f"{path}, line {line} has {len(cells)} cells, but most lines have {width}. "
                "Correct it, or set --delimiter."
            )
    lines = [line for line, _ in rows]
    columns = list(zip(*((cells + [""] * width)[:width] for _, cells in rows)))
    has_header = _has_header(columns, path) if dialect.header is None else dialect.header
    if has_header and len(rows) == 1:
        raise FileError(f"{path} has a header but no rows.")
    first = int(has_header)
    if has_header and width > 1 and not columns[0][0] and len(set(columns[0])) == len(rows):
        warnings.warn(f"{path}: the unnamed first column was left out as an index.", stacklevel=1)
        columns = columns[1:]
    if len(rows) > first + 1 and not all(any(column[first:]) for column in columns):
        warnings.warn(f"{path}: columns with no values at all were left out.", stacklevel=1)
        columns = [column for column in columns if any(column[first:])]
    stop = len(rows)
    if len(columns) > 1 and stop > first + 2 and any(map(_ends_in_total, columns)):
        warnings.warn(f"{path}: line {lines[-1]} was left out as a row of totals.", stacklevel=1)
        stop -= 1
    names = [column[0].lstrip("# ") for column in columns] if has_header else None
    return Table(path, names, lines[first:stop], [c[first:stop] for c in columns], delimiter)


def _ends_in_total(column: tuple[str, ...]) -> bool:
    is_total = column[-1].casefold().rstrip(":") in ("total", "totals", "grand total", "sum")
    return is_total and column.count(column[-1]) == 1


def _rows(text: str, delimiter: str) -> Rows:
    """The lines that are not blank, with their numbers, less trailing empty cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: Rows = []
    for raw in reader:
        cells = [cell.strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not (rows and cells[0].startswith("#") and not any(map(is_number, cells))):
            rows.append((reader.line_num, cells))
    return rows


def _usual_width(rows: Rows) -> int:
    """The greatest width that is not a rarity: empty last cells make rows look shorter."""
    counts = collections.Counter(len(cells) for _, cells in rows)
    return max(width for width, count in counts.items() if 4 * count >= max(counts.values()))


def _sniffed(text: str) -> str:
    """The delimiter that turns the most lines into mostly numbers."""
    head = "\n".join(text.split("\n", _SNIFFED_LINES)[:_SNIFFED_LINES])

    def merit(delimiter: str) -> float:
        rows = [cells for _, cells in _rows(head, delimiter) if len(cells) > 1]
        return sum(sum(map(is_number, cells)) / len(cells) for cells in rows)

    best = max(_DELIMITERS, key=merit)
    return best if merit(best) else ","


def _without_titles(rows: Rows, width: int) -> Rows:
    """Titles are the short lines above a header or, with no header, those without numbers."""
    first = next(k for k, (_, cells) in enumerate(rows) if len(cells) >= width)
    if not any(map(is_number, rows[first][1])):
        return rows[first:]
    is_title = [2 * len(cells) <= width and not any(map(is_number, cells)) for _, cells in rows]
    return rows[is_title.index(False) :]


def _is_text(cells: tuple[str, ...]) -> bool:
    filled = [cell for cell in cells if cell.casefold() not in _MISSING]
    return 2 * sum(map(is_number, filled)) < len(filled)


def _has_header(columns: list[tuple[str, ...]], path: Path) -> bool:
    """Whether words stand above the columns of numbers."""
    numeric = [column for column in columns if not _is_text(column[1:] or column)]
    words = [c[0] for c in numeric if not is_number(c[0]) and c[0].casefold() not in _MISSING]
    if 2 * len(words) > len(numeric) or any(c[0].casefold() in _LABEL_NAMES for c in columns):
        return True
    counted = [column[0] for column in numeric if is_number(column[0])]
    if len(counted) > 2 and any(
        counted == [str(k + s) for k in range(len(counted))] for s in (0, 1)
    ):
        raise FileError(
            f"{path} starts with {', '.join(counted[:3])}, …, which may be a header or a sample. "
            "Pass --header yes or --header no."
        )
    return False
