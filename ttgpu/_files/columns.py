"""What each column of a table is for: a feature, the labels, or nothing."""

import re
import warnings
from dataclasses import dataclass, field

import numpy as np

from .access import FileError
from .hints import Hints
from .labels import as_labels
from .layout import LABEL_NAMES, LIKELY_LABEL
from .tables import Table

_ID_NAME = re.compile(r"id|index|row|row[ _.]?(names?|id|no)|no\.?|#|unnamed: 0", re.IGNORECASE)
_LIKELY_ID_NAME = re.compile(
    r"(?i:(.*[ _.])(id|no|number)|id[ _.].*|key|uid|name|sample)|.*[a-z]I[dD]"
)
_FEW_ROWS = 10  # in which a column may count up by chance


@dataclass(frozen=True)
class Roles:
    width: int
    label: int | None
    features: list[int]
    names: list[str] | None  # of all the columns
    categories: dict[int, list[str]] = field(default_factory=dict)  # of text that is kept

    @property
    def feature_names(self) -> list[str] | None:
        return self.names and [self.names[k] for k in self.features]


@dataclass(frozen=True)
class Training:
    """What the training file tells about a table of queries."""

    features: int | None
    classes: np.ndarray
    roles: Roles | None


def training_roles(table: Table, hints: Hints, *, has_labels: bool) -> Roles:
    """Unless the table `has_labels`, they come from another file, and are not guessed."""
    kept, dropped = hints.columns_named(table.names, table.width)
    label = hints.label_position(table.names, table.width)
    if label is None and hints.label_column is not None and has_labels:
        raise FileError(
            f"{table.path} has no column {hints.label_column!r}. --label-column takes a header's "
            f"name, first, last, or a number from 1 to {table.width}."
        )
    others = [k for k in range(table.width) if k not in {*kept, *dropped}]
    if label is None:
        label = guessed_labels(table, others) if has_labels else _named(table, others)
    spare = _spare_columns(table, [k for k in others if k != label])
    features = [k for k in range(table.width) if k not in {label, *dropped, *spare}]
    categories = {
        k: sorted(set(table.cells(k))) for k in kept if k in features and table.is_text(k)
    }
    return Roles(table.width, label, features, table.names, categories)


def query_roles(table: Table, hints: Hints, training: Training) -> Roles:
    """By the training table's names, or else by its positions, or else by guessing afresh."""
    known, everything = training.roles, range(table.width)
    if known and (features := _by_name(table, known) or _by_position(table, known)):
        others = [k for k in everything if k not in features]
        label = _truth(table, others, hints, training)
        seen = [name.casefold() for name in known.names or ()]
        for k in others:
            if k != label and table.names and table.names[k].casefold() not in seen:
                _note(table, k, "the training file has no such column")
        categories = {
            k: known.categories[own]
            for k, own in zip(features, known.features)
            if own in known.categories
        }
        return Roles(table.width, label, features, table.names, categories)
    kept, dropped = hints.columns_named(table.names, table.width)
    others = [k for k in everything if k not in {*kept, *dropped}]
    texts = list(filter(table.is_text, others))
    if table.width - len(dropped) - len(texts) == training.features:
        others = texts  # Every column of numbers is needed.
    label = _truth(table, others, hints, training)
    spare = _spare_columns(table, [k for k in others if k != label])
    features = [k for k in everything if k not in {label, *dropped, *spare}]
    return Roles(table.width, label, features, table.names)


def matrix_of(table: Table, roles: Roles) -> np.ndarray:
    """Each text of a column that is kept becomes a feature of zeros and ones, after the rest."""
    numbers = table.numbers([k for k in roles.features if k not in roles.categories])
    marks = [np.equal.outer(table.cells(k), texts) for k, texts in roles.categories.items()]
    return np.hstack([numbers, *marks]) if marks else numbers


def guessed_labels(table: Table, columns: list[int]) -> int | None:
    if (named := _named(table, columns)) is not None:
        return named
    names = [name.casefold() for name in table.names or [""] * table.width]
    likely = [k for k in columns if LIKELY_LABEL.fullmatch(names[k])]
    likely = [k for k in likely if (names[k] != "y" or "x" not in names) and _has_classes(table, k)]
    texts = [k for k in columns if table.is_text(k) and (names[k] or k or not table.names)]
    candidates = sorted({*likely, *(k for k in texts if _has_classes(table, k))})
    if not candidates:  # A small table may have one sample of each class, or only one class.
        is_small = len(table) < _FEW_ROWS
        return texts[0] if len(texts) == 1 and is_small and not _is_name(table, *texts) else None
    chosen = likely if len(likely) == 1 else candidates
    if len(chosen) > 1 and chosen[-1] != columns[-1]:
        raise _ambiguous(table, chosen)
    if len(candidates) > 1 or not table.is_text(chosen[-1]):
        note = f"column {table.title(chosen[-1])} was taken for the labels. See --label-column."
        warnings.warn(f"{table.path}: {note}", stacklevel=1)
    return chosen[-1]


def is_identifier(table: Table, k: int) -> bool:
    """Whether a column of numbers names its rows rather than describing them."""
    name = table.names[k] if table.names else None
    if name and _ID_NAME.fullmatch(name):
        return True
    is_likely = bool(name and _LIKELY_ID_NAME.fullmatch(name))
    if k > 0 and not is_likely:
        return False
    values = table.rough_numbers(k)
    if not np.array_equal(values, np.round(values)) or len(set(values)) < 0.9 * len(values):
        return False
    if is_likely or name == "" or len(values) < _FEW_ROWS:
        return is_likely or name == ""
    is_counter = np.ptp(values) == len(values) - 1 and min(values) in (0, 1)
    return is_counter or (name is None and (all(np.diff(values) > 0) or np.median(values) > 1e5))


def _named(table: Table, columns: list[int]) -> int | None:
    found = [k for k in columns if table.names and table.names[k].casefold() in LABEL_NAMES]
    if len(found) > 1:
        raise _ambiguous(table, found)
    return found[0] if found else None


def _ambiguous(table: Table, columns: list[int]) -> FileError:
    return FileError(
        f"{table.path}: columns {table.title(columns[0])} and {table.title(columns[1])} may each "
        "hold the labels. Name them with --label-column."
    )


def _has_classes(table: Table, k: int) -> bool:
    """Whether a column has several values, and repeats them."""
    if not table.is_text(k):
        values = table.rough_numbers(k)
        return np.array_equal(values, np.round(values)) and 1 < len(set(values)) <= len(table) / 2
    count = len(set(table.cells(k)) - {""})
    return 1 < count < len(table) * (1 if len(table) < _FEW_ROWS else 0.9)


def _is_name(table: Table, k: int) -> bool:
    name = table.names[k] if table.names else ""
    return bool(_ID_NAME.fullmatch(name) or _LIKELY_ID_NAME.fullmatch(name))


def _spare_columns(table: Table, columns: list[int]) -> list[int]:
    spare = []
    for k in columns:
        if len(table) > 1 and table.is_empty(k):
            _note(table, k, "it has no values")
        elif table.is_text(k):
            _note(table, k, "it holds text")
        elif len(columns) > 1 and is_identifier(table, k):
            _note(table, k, "it looks like an ID or an index")
        else:
            continue
        spare.append(k)
    return spare


def _note(table: Table, k: int, reason: str) -> None:
    note = f"column {table.title(k)} was left out, since {reason}. See --keep and --drop."
    warnings.warn(f"{table.path}: {note}", stacklevel=1)


def _by_name(table: Table, known: Roles) -> list[int] | None:
    have = [name.casefold() for name in table.names or ()]
    want = [name.casefold() for name in known.feature_names or ()]
    return [have.index(name) for name in want] if all(have.count(n) == 1 for n in want) else None


def _by_position(table: Table, known: Roles) -> list[int] | None:
    """The table may lack the labels, or all but the features."""
    whole = list(range(known.width))
    for columns in (whole, [k for k in whole if k != known.label], known.features):
        if len(columns) != table.width:
            continue
        features = [columns.index(k) for k in known.features]
        if all(
            table.is_text(k) == (own in known.categories)
            for k, own in zip(features, known.features)
        ):
            if (
                table.names
                and known.names
                and [table.names[k] for k in features] != known.feature_names
            ):
                note = "names its columns differently, so they were matched by position."
                warnings.warn(f"{table.path} {note}", stacklevel=1)
            return features
    return None


def _truth(table: Table, columns: list[int], hints: Hints, training: Training) -> int | None:
    """The column that is named or placed as the labels are, or else that holds the classes."""
    known, flagged = training.roles, hints.label_position(table.names, table.width)
    if known and known.label is not None:
        if known.names and table.names:
            name = known.names[known.label].casefold()
            flagged = next((k for k in columns if table.names[k].casefold() == name), flagged)
        elif table.width == known.width:
            flagged = known.label
    if flagged is None and hints.label_column is None:
        flagged = _named(table, columns)
    if flagged in columns and not table.is_empty(flagged):
        is_by_name = bool(table.names and known and known.names)
        if (is_by_name and not _is_name(table, flagged)) or _holds(table, flagged, training):
            return flagged
        if not is_by_name and not (known and known.width - 1 == table.width):
            return flagged
    return next((k for k in columns if table.is_text(k) and _holds(table, k, training)), None)


def _holds(table: Table, k: int, training: Training) -> bool:
    labels = as_labels([cell for cell in set(table.cells(k)) if cell], table.path, warn=False)
    return bool(set(labels.astype(str)) & set(training.classes.astype(str)))
