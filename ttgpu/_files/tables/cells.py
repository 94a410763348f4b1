"""What one cell of a table holds: a number in any locale, a missing value, or text."""

import re
from collections.abc import Iterable
from pathlib import Path

from ..access import FileError

COMMENT_MARKS = ("#", "%")
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-")
_ERROR = re.compile(r"#[^\s#]{2,14}[!?]|#NV|#N/[ABD]|#{4,}")  # a spreadsheet's, such as #DIV/0!
_GROUPING = {".": ",", ",": "."}
# pandas drops a thousands separator wherever it stands, and so would read 1.5 as 15.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _GROUPING.items()
}


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING or is_error(cell)


def is_error(cell: str) -> bool:
    return cell.startswith("#") and bool(_ERROR.fullmatch(cell))


def unmarked(cell: str) -> str:
    return cell.lstrip("#% ")


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def are_text(cells: Iterable[str]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) < len(filled)


def number(cell: str, mark: str) -> float | None:
    """The value of a cell whose decimal mark is `mark`, or None if it is no number."""
    if not _NUMBER[mark].fullmatch(cell):
        return None
    return float(re.sub(f"[{_GROUPING[mark]} '’]", "", cell).replace(",", "."))


def proofs_of_marks(cells: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, a cell that is a number only with that mark."""
    proofs = {}
    for cell in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            proofs[marks[0]] = cell
    return proofs


def decimal_mark(cells: list[str], delimiter: str, path: Path) -> str:
    """The one decimal mark under which all the numbers among `cells` make sense."""
    proofs = proofs_of_marks(cells)
    if len(proofs) == 2:
        raise FileError(
            f"{path} mixes decimal marks, in {proofs['.']!r} and {proofs[',']!r}. Correct the file."
        )
    for cell in () if proofs else cells:
        if ("," in cell or delimiter == ";") and number(cell, ".") != number(cell, ","):
            raise FileError(
                f"{path}: {cell!r} may have a decimal mark or a thousands separator. "
                "Pass --decimal . or --decimal ,"
            )
    return next(iter(proofs), ".")
