"""CSV and its relatives. pandas parses them, and what it leaves as text is read cell by cell."""

import re
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas

from .access import FileError
from .cells import MISSING, are_text, decimal_mark, is_missing, number, proofs_of_marks
from .layout import COMMENT_MARKS, LABEL_NAMES, LIKELY_LABEL, Dialect, is_comment, layout_of
from .text import Text, composed

_SPELLINGS = sorted({f(cell) for cell in MISSING for f in (str, str.upper, str.title)} | {"NaN"})
_TOTALS = ("total", "totals", "grand total", "sum")
_JUDGED_CELLS = 1000  # that tell whether a column holds text
_NO_MARK = "\x01"  # With this decimal mark, pandas reads only whole numbers.


class Table:
    """Columns are counted from 0. Blank rows, comments and a last row of totals are gone."""

    def __init__(self, text: Text, dialect: Dialect, known_names: list[str] | None = None) -> None:
        self.path, self._text, self._dialect = text.path, text, dialect
        self._layout = layout = layout_of(text, dialect, known_names)
        self.names, self.width = layout.names, len(layout.head)
        texts = [k for k, cells in enumerate(layout.head) if are_text(cells)]
        numbers = (cell for k, cells in enumerate(layout.head) if k not in texts for cell in cells)
        self._proofs = proofs_of_marks(numbers)
        unproven = _NO_MARK if layout.delimiter == ";" else "."
        self._mark = dialect.decimal or next(iter(self._proofs), unproven)
        self._parsed_width = self.width + 1
        self._verbatim = {*texts, *filter(self._may_be_labels, range(self.width))}
        self._frame = self._parsed(self._verbatim)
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
                    "column, or pass --missing 0, say."
                )
            column[gaps] = self._dialect.missing or 0
        return matrix.T

    def _at(self, row: int, k: int) -> str:
        return f"{self.path}, line {self._line(row)}, column {k + 1}"

    def _line(self, row: int) -> int:
        return self._layout.skipped + int(self._rows[row]) + 1

    def _is_parsed(self, k: int) -> bool:
        return self._frame[k].dtype.kind in "iuf"

    def _values(self, k: int) -> np.ndarray:
        return self._frame[k].to_numpy(float)[self._rows]

    def _may_be_labels(self, k: int) -> bool:
        """Labels are wanted as they are written: 007 is not 7."""
        head, name = self._layout.head[k], self.names[k].casefold() if self.names else ""
        is_placed = k in (0, self.width - 1) or name in LABEL_NAMES or LIKELY_LABEL.fullmatch(name)
        return bool(is_placed) and all(len(cell) <= 4 for cell in head)

    def _distinct_cells(self, chosen: list[int]) -> set[str]:
        self._read_verbatim([k for k in chosen if k not in self._cells])
        return {cell for k in chosen for cell in self._cells[k]}

    def _read_verbatim(self, chosen: list[int]) -> None:
        lost = [k for k in chosen if k not in self._verbatim]
        again = self._parsed(lost, only=lost) if lost else {}
        for k in chosen:
            self._cells[k] = _strings((again if k in lost else self._frame)[k])[self._rows].tolist()

    def _parsed(self, texts: Collection[int], only: list[int] | None = None) -> Any:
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
        return frame.iloc[1:]

    def _sample_rows(self, *, starts_with_text: bool) -> np.ndarray:
        frame = self._frame
        is_sample = np.zeros(len(frame), bool)
        for k in frame.columns:
            is_sample |= (
                frame[k].notna().to_numpy() if self._is_parsed(k) else _strings(frame[k]) != ""
            )
        first = () if self._is_parsed(0) else _strings(frame[0])
        for row in (row for row, cell in enumerate(first) if cell.startswith(COMMENT_MARKS)):
            cells = [cell for cell in _strings(frame.iloc[row]) if cell]
            is_sample[row] = not is_comment(cells, self.width, starts_with_text=starts_with_text)
        return np.flatnonzero(is_sample)

    def _check_widths(self) -> None:
        for k in reversed(range(self.width, self._parsed_width)):
            if (rows := np.flatnonzero(_strings(self._frame[k])[self._rows] != "")).size:
                raise FileError(
                    f"{self.path}, line {self._line(rows[0])} has {k + 1} cells, but most lines "
                    f"have {self.width}. Correct it, or set --delimiter."
                )

    def _drop_totals(self) -> None:
        written = (k for k in range(self.width) if not self._is_parsed(k))
        for k in written if self.width > 1 and len(self) > 2 else ():
            *others, last = _strings(self._frame[k])[self._rows]
            if last.casefold().rstrip(":") in _TOTALS and last not in others:
                note = f"{self.path}: line {self._line(-1)} was left out as a row of totals."
                warnings.warn(note, stacklevel=1)
                self._rows = self._rows[:-1]
                return


def _strings(column: Any) -> np.ndarray:
    codes, values = pandas.factorize(column)
    return np.array([*(composed(str(value).strip()) for value in values), ""], object)[codes]
