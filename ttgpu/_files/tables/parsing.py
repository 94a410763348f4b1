"""CSV and its relatives. pandas parses them, and what it leaves as text is read cell by cell."""

import itertools
import re
import warnings
from collections.abc import Collection

import numpy as np
import pandas

from ..access import FileError, listed
from ..text import Text, composed
from .cells import (
    COMMENT_MARKS,
    MISSING,
    are_text,
    decimal_mark,
    is_missing,
    number,
    proofs_of_marks,
)
from .layout import (
    LABEL_NAMES,
    LIKELY_LABEL,
    Dialect,
    is_comment,
    keys_of,
    layout_of,
    resembles_a_sample,
)

_SPELLINGS = sorted({f(cell) for cell in MISSING for f in (str, str.upper, str.title)} | {"NaN"})
_TOTALS = ("total", "totals", "grand total", "sum")
_JUDGED_CELLS = 1000  # that tell whether a column holds text
_NO_MARK = "\x01"  # With this decimal mark, pandas reads only whole numbers.


class Table:
    """Columns are counted from 0. Blank rows, comments and a last row of totals are gone."""

    def __init__(self, text: Text, dialect: Dialect, known_keys: list[str] | None = None) -> None:
        self.path, self._text, self._dialect = text.path, text, dialect
        self._layout = layout = layout_of(text, dialect, known_keys)
        self.names, self.width = layout.names, len(layout.head)
        self.keys = keys_of(self.names or [""] * self.width)
        texts = [k for k, cells in enumerate(layout.head) if are_text(cells)]
        numbers = (cell for k, cells in enumerate(layout.head) if k not in texts for cell in cells)
        self._proofs = proofs_of_marks(numbers)
        unproven = _NO_MARK if layout.delimiter == ";" else "."
        self._mark = dialect.decimal or next(iter(self._proofs), unproven)
        self._parsed_width = self.width + 1
        self._verbatim = {*texts, *filter(self._may_be_labels, range(self.width))}
        self._columns = self._parsed(self._verbatim)
        self._rows = self._sample_rows(starts_with_text=0 in texts)
        self._cells: dict[int, list[str]] = {}
        if not len(self._rows):
            raise FileError(f"{self.path} has no rows.")
        self._check_widths()
        self._drop_totals()

    def __len__(self) -> int:
        return len(self._rows)

    def title(self, k: int) -> str:
        return repr(self.names[k]) if self.names and self.names[k] else str(k + 1)

    def is_empty(self, k: int) -> bool:
        return not (any(self._layout.head[k]) or any(self.cells(k)))

    def is_text(self, k: int) -> bool:
        if self._is_parsed(k):
            return False
        return are_text(self.cells(k)[:: max(len(self) // _JUDGED_CELLS, 1)])

    def cells(self, k: int) -> list[str]:
        """A column as it is written. That takes another pass if pandas has made numbers of it."""
        if k not in self._cells:
            self._read_verbatim([k])
        return self._cells[k]

    def rough_numbers(self, k: int) -> np.ndarray:
        """With NaN for each cell that is not plainly a number."""
        if self._is_parsed(k):
            return self._values(k)
        return np.asarray(pandas.to_numeric(self.cells(k), errors="coerce"), float)

    def numbers(self, chosen: list[int]) -> np.ndarray:
        written = [k for k in chosen if not self._is_parsed(k)]
        cells = {*self._proofs.values(), *self._distinct_cells(written)}
        mark = self._dialect.decimal or decimal_mark(
            sorted(cells), self._layout.delimiter, self.path
        )
        if self._mark not in (mark, _NO_MARK):  # The first lines did not show the mark.
            written, cells = chosen, self._distinct_cells(chosen)
            mark = decimal_mark(sorted(cells), self._layout.delimiter, self.path)
        values = {cell: np.nan if is_missing(cell) else number(cell, mark) for cell in cells}
        matrix = np.empty((len(chosen), len(self)))
        for column, k in zip(matrix, chosen):
            if k in written:
                found = [values[cell] for cell in self.cells(k)]
                if None in found:
                    raise FileError(
                        f"{self._at(row := found.index(None), k)}: {self.cells(k)[row]!r} is not a "
                        "number. Correct it, or see --drop, --label-column, --header and --decimal."
                    )
            column[:] = found if k in written else self._values(k)
            if (gaps := np.isnan(column)).any() and self._dialect.missing is None:
                raise FileError(
                    f"{self._at(int(gaps.argmax()), k)} has no value. Fill it in, --drop the "
                    "column, or pass --skip-incomplete or --missing 0, say."
                )
            column[gaps] = self._dialect.missing or 0
        return matrix.T

    def _at(self, row: int, k: int) -> str:
        return f"{self.path}, line {self._line(row)}, column {k + 1}"

    def _line(self, row: int) -> int:
        return self._layout.skipped + int(self._rows[row]) + 1

    def _is_parsed(self, k: int) -> bool:
        return self._columns[k].dtype.kind in "iuf"

    def _values(self, k: int) -> np.ndarray:
        return self._columns[k][self._rows].astype(float, copy=False)

    def _may_be_labels(self, k: int) -> bool:
        """Labels are wanted as they are written: 007 is not 7."""
        head, name = self._layout.head[k], self.keys[k]
        is_placed = k in (0, self.width - 1) or name in LABEL_NAMES or LIKELY_LABEL.fullmatch(name)
        return bool(is_placed) and all(len(cell) <= 4 for cell in head)

    def _distinct_cells(self, chosen: list[int]) -> set[str]:
        self._read_verbatim([k for k in chosen if k not in self._cells])
        return {cell for k in chosen for cell in self._cells[k]}

    def _read_verbatim(self, chosen: list[int]) -> None:
        lost = [k for k in chosen if k not in self._verbatim]
        again = self._parsed(lost, only=lost) if lost else {}
        for k in chosen:
            self._cells[k] = _strings((again if k in lost else self._columns)[k])[
                self._rows
            ].tolist()

    def _parsed(
        self, texts: Collection[int], only: list[int] | None = None
    ) -> dict[int, np.ndarray]:
        """One row for each line, so that a row's number tells its line."""
        layout, names = self._layout, range(self._parsed_width)
        # An empty row of the full width comes first, or pandas would take the width from the next.
        widest = layout.delimiter.join(['""'] * len(names))
        stream = self._text.stream(layout.skipped, widest)
        try:
            with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
                frame = pandas.read_csv(
                    stream,
                    sep=layout.delimiter,
                    engine="c",
                    header=None,
                    names=names,
                    usecols=only,
                    dtype=dict.fromkeys(texts, object),
                    na_values={k: [""] if k in texts else _SPELLINGS for k in names},
                    keep_default_na=False,
                    decimal=self._mark,
                    skipinitialspace=True,
                    skip_blank_lines=False,
                )
        except pandas.errors.ParserError as error:
            if not (wider := re.search(r"saw (\d+)", str(error))):
                reason = "a quotation mark is never closed" if "EOF" in str(error) else error
                raise FileError(f"{self.path} is no table: {reason}.") from error
            self._parsed_width = int(wider[1])
            return self._parsed(texts, only)
        return {k: column.to_numpy()[1:] for k, column in frame.items()}

    def _sample_rows(self, *, starts_with_text: bool) -> np.ndarray:
        is_sample = np.zeros(len(self._columns[0]), bool)
        for k, column in self._columns.items():
            is_sample |= ~np.isnan(column) if self._is_parsed(k) else _strings(column) != ""
        doubted, above = list(self._layout.doubted), self._layout.skipped + 1
        for row, cells in self._without_values(is_sample).items():
            is_inside = is_sample[row:].any()  # Spreadsheets pad their ends with empty rows.
            is_sample[row] = any(cells) or (is_inside and self._dialect.keeps_gaps)
            doubted += [above + row] * bool(is_inside and not is_sample[row])
        first = () if self._is_parsed(0) else _strings(self._columns[0])
        for row in (row for row, cell in enumerate(first) if cell.startswith(COMMENT_MARKS)):
            cells = [str(c[row]).strip() for c in self._columns.values() if not pandas.isna(c[row])]
            if is_comment(cells, self.width, starts_with_text=starts_with_text):
                is_sample[row] = False
                doubted += [above + row] * resembles_a_sample(cells, self.width)
        if doubted:
            note = f"{listed('line', sorted(doubted))} left out, as a comment, a title or empty."
            warnings.warn(f"{self.path}: {note}", stacklevel=1)
        return np.flatnonzero(is_sample)

    def _without_values(self, has_values: np.ndarray) -> dict[int, list[str]]:
        """The rows whose cells are all missing, which pandas does not tell from blank lines."""
        if has_values.all():
            return {}
        lines = itertools.islice(self._text.lines(), self._layout.skipped, None)
        rows = {
            row: [cell.strip(' "') for cell in line.split(self._layout.delimiter)]
            for row, (line, is_filled) in enumerate(zip(lines, has_values))
            if not is_filled and line.strip(" ")
        }
        return {row: cells for row, cells in rows.items() if all(map(is_missing, cells))}

    def _check_widths(self) -> None:
        for k in reversed(range(self.width, self._parsed_width)):
            if (rows := np.flatnonzero(_strings(self._columns[k])[self._rows] != "")).size:
                raise FileError(
                    f"{self.path}, line {self._line(rows[0])} has {k + 1} cells, but most lines "
                    f"have {self.width}. Correct it, or set --delimiter."
                )

    def _drop_totals(self) -> None:
        written = (k for k in range(self.width) if not self._is_parsed(k))
        for k in written if self.width > 1 and len(self) > 2 else ():
            *others, last = _strings(self._columns[k])[self._rows]
            if last.casefold().rstrip(":") in _TOTALS and last not in others:
                note = f"{self.path}: line {self._line(-1)} was left out as a row of totals."
                warnings.warn(note, stacklevel=1)
                self._rows = self._rows[:-1]
                return


def _strings(column: np.ndarray) -> np.ndarray:
    codes, values = pandas.factorize(column)
    return np.array([*(composed(str(value).strip()) for value in values), ""], object)[codes]
