"""How a table is laid out, guessed from its first lines: delimiter, titles, comments and header."""

import collections
import csv
import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..access import FileError
from ..text import Text
from .cells import COMMENT_MARKS, are_text, is_missing, is_number, number, unmarked

LABEL_NAMES = ("label", "labels", "class", "target", "category", "gnd")
LIKELY_LABEL = re.compile(
    r"y|species|diagnosis|outcome|variety|cultivar|type|group|(.*[ _.])?(class|label|target).*"
)
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SNIFFED_LINES, _SNIFFED_CHARACTERS = 200, 2**16


@dataclass(frozen=True)
class Dialect:
    """What the user has said about their tables. None leaves a point to the file."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    missing: float | None = None  # NaN leaves the gaps in, for their rows to be skipped

    @property
    def keeps_gaps(self) -> bool:
        return self.missing is not None and math.isnan(self.missing)


class _Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    skipped: int  # the lines above the first sample
    names: list[str] | None
    head: list[tuple[str, ...]]  # the first cells of each column
    doubted: list[int]  # the lines above the first sample that may have been samples too


def layout_of(text: Text, dialect: Dialect, known_keys: list[str] | None = None) -> Layout:
    """A first row that holds `known_keys` is a header, even if they are numbers."""
    lines, delimiter = _first_lines(text), dialect.delimiter
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1])):  # Excel's own hint
        delimiter, lines = delimiter or declared[1], lines[1:]
    delimiter = delimiter or _sniffed(lines)
    every_row = _rows(lines, delimiter)
    if not (rows := _without_comments(every_row)):
        raise FileError(f"{text.path} is empty.")
    width = _usual_width(rows)
    rows = _without_titles(_with_row_names(rows, width), width)
    if not any(map(is_number, rows[0].cells)):
        width = max(width, len(rows[0].cells))  # A header may name columns that are left empty.
    columns = list(zip(*((row.cells + [""] * width)[:width] for row in rows)))
    has_header = dialect.header
    if has_header is None:
        is_known = bool(known_keys) and set(known_keys or ()) <= set(keys_of(rows[0].cells))
        has_header = is_known or _has_header(columns, text.path)
    if has_header and len(rows) == 1:
        raise FileError(f"{text.path} has a header but no rows.")
    first, names = int(has_header), [column[0] for column in columns] if has_header else None
    above = (row for row in every_row if row.line < rows[first].line and row.line != rows[0].line)
    doubted = [row.line for row in above if resembles_a_sample(row.cells, width)]
    return Layout(delimiter, rows[first].line - 1, names, [c[first:] for c in columns], doubted)


def keys_of(names: list[str]) -> list[str]:
    """What names are compared by. The mark of "# a" may be a comment's or the name's own, so it
    counts only where it tells two names apart."""
    folded = [name.casefold() for name in names]
    bare = collections.Counter(map(unmarked, folded))
    return [unmarked(n) if unmarked(n) and bare[unmarked(n)] == 1 else n for n in folded]


def _first_lines(text: Text) -> list[tuple[int, str]]:
    """Comments are not counted, since there may be any number of them."""
    lines, count, size = [], 0, 0
    for position, line in enumerate(text.lines(), 1):
        if line.strip():
            lines.append((position, line))
            if not line.startswith(COMMENT_MARKS):
                count, size = count + 1, size + len(line)
        is_enough = count >= _SNIFFED_LINES or (count >= 20 and size > _SNIFFED_CHARACTERS)
        if is_enough or len(lines) >= 20 * _SNIFFED_LINES:
            break
    return lines


def _rows(lines: list[tuple[int, str]], delimiter: str) -> list[_Row]:
    """Those that are not blank, less trailing empty cells."""
    reader = csv.reader(
        (f"{line}\n" for _, line in lines), delimiter=delimiter, skipinitialspace=True
    )
    rows, start = [], 0
    for raw in reader:
        cells = [cell.strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        rows += [_Row(lines[start][0], cells)] * bool(cells)
        start = reader.line_num
    return rows


def _sniffed(lines: list[tuple[int, str]]) -> str:
    """The delimiter that turns the most lines into mostly numbers. `csv.Sniffer` counts characters,
    and so takes decimal commas for it, as it does under a title."""
    lines = [pair for pair in lines if not pair[1].startswith(COMMENT_MARKS)] or lines

    def merit(delimiter: str) -> float:
        if not any(delimiter in line for _, line in lines):
            return 0
        rows = [row.cells for row in _rows(lines, delimiter) if len(row.cells) > 1]
        return sum(sum(map(is_number, cells)) / len(cells) for cells in rows)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    return best if merits[best] else ","


def is_comment(cells: list[str], width: int, *, starts_with_text: bool) -> bool:
    """Where the first column holds text, a row may have a label such as #1."""
    if not cells[0].startswith(COMMENT_MARKS) or is_missing(cells[0]):
        return False
    if width == 1:
        return not (starts_with_text and re.fullmatch(r"#[^#\s]+", cells[0]))
    return not starts_with_text or are_text(cells[1:] or ["alone"])


def resembles_a_sample(cells: list[str], width: int) -> bool:
    cells = [cell for cell in map(unmarked, cells) if cell]
    return width < 2 * len(cells) <= 2 * width and any(map(is_number, cells))


def _without_comments(rows: list[_Row]) -> list[_Row]:
    """The last comment above the samples stays if it names their columns."""
    plain = [row for row in rows if not row.cells[0].startswith(COMMENT_MARKS)]
    samples = [row for row in plain if any(map(is_number, row.cells))] or plain[1:]
    if not samples:
        return rows
    width, is_text = _usual_width(samples), are_text(row.cells[0] for row in samples)
    kept = [row for row in rows if not is_comment(row.cells, width, starts_with_text=is_text)]
    above = [row for row in rows if row.line < kept[0].line]
    if above and len(kept[0].cells) > 1 and any(map(is_number, kept[0].cells)):
        line, names = above[-1]
        names = names[1:] if len(names) > width and not unmarked(names[0]) else names
        if len(names) == width and are_text(names):
            return [_Row(line, names), *kept]
    return kept


def _usual_width(rows: list[_Row]) -> int:
    """The greatest width that is not a rarity: empty last cells make rows look shorter."""
    counts = collections.Counter(len(row.cells) for row in rows)
    return max(width for width, count in counts.items() if 4 * count >= max(counts.values()))


def _with_row_names(rows: list[_Row], width: int) -> list[_Row]:
    """R's write.table gives its column of row names no cell in the header."""
    first = next(k for k, row in enumerate(rows) if len(row.cells) >= width)
    header, body = rows[first - 1], rows[first:]
    if not first or len(header.cells) != width - 1 or any(map(is_number, header.cells)):
        return rows
    names = [row.cells[0] for row in body]
    is_named = all(name.isdecimal() or not is_number(name) for name in names)
    if not is_named or len(set(names)) < len(names) or not any(map(is_number, body[0].cells)):
        return rows
    if width == 2 and not names[0].isdecimal():
        return rows  # More likely a title.
    return [_Row(header.line, ["", *header.cells]), *body]


def _without_titles(rows: list[_Row], width: int) -> list[_Row]:
    """Titles are the short lines above a header or, with no header, those without numbers."""
    first = next(k for k, row in enumerate(rows) if len(row.cells) >= width)
    if not any(map(is_number, rows[first].cells)):
        return rows[first:]
    is_title = [2 * len(cells) <= width and not any(map(is_number, cells)) for _, cells in rows]
    return rows[is_title.index(False) :]


def _has_header(columns: list[tuple[str, ...]], path: Path) -> bool:
    """Whether words stand above the columns of numbers, or a name above the labels."""
    numeric = [column for column in columns if not are_text(column[1:] or column)]
    words = [c[0] for c in numeric if not is_number(c[0]) and not is_missing(c[0])]
    if 2 * len(words) > len(numeric) or any(map(_starts_with_its_name, columns)):
        return True
    if len(columns) > 1 and not columns[0][0] and counts_rows(columns[0][1:]):
        return True  # pandas wrote it, with its index.
    first = [column[0] for column in numeric if is_number(column[0])]
    if len(first) > 2 and (counts_rows(first) or _is_an_axis(columns, numeric)):
        raise FileError(
            f"{path} starts with {', '.join(first[:3])}, ..., which may be a header or a sample. "
            "Pass --header yes or --header no."
        )
    return False


def _starts_with_its_name(column: tuple[str, ...]) -> bool:
    name = unmarked(column[0]).casefold()
    is_likely = LIKELY_LABEL.fullmatch(name) and name.isalpha() and len(name) > 1
    return name in LABEL_NAMES or bool(
        is_likely and len(column) > 1 and column[0] not in column[1:]
    )


def counts_rows(cells: tuple[str, ...] | list[str]) -> bool:
    counts = ([str(k + start) for k in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and list(cells) in counts


def _is_an_axis(columns: list[tuple[str, ...]], numeric: list[tuple[str, ...]]) -> bool:
    """Whether the first row is in order, as wavelengths or years are, and unlike the others."""
    values = [[number(cell, ".") or number(cell, ",") or 0.0 for cell in c] for c in numeric]
    steps = [after[0] - before[0] for before, after in itertools.pairwise(values)]
    if len(numeric[0]) < 5 or not (min(steps) > 0 or max(steps) < 0):
        return False
    texts = [column for column in columns if are_text(column[1:])]
    is_named = any(c[0] not in c[1:] and 2 * len(set(c[1:])) <= len(c[1:]) for c in texts)
    return is_named or all(
        abs(first - (max(rest) + min(rest)) / 2) > 2 * (max(rest) - min(rest))
        for first, *rest in values
    )
