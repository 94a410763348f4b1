"""What each column of a table is for: a feature, the labels, or nothing."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from ..access import FileError, listed
from .hints import Hints
from .identifiers import FEW_ROWS, ColumnRole, is_named_as_id, judged
from .labels import as_labels
from .layout import LABEL_NAMES, LIKELY_LABEL, keys_of
from .parsing import Table


@dataclass(frozen=True)
class Roles:
    width: int
    label: int | None
    features: list[int]
    names: list[str] | None  # of all the columns
    categories: dict[int, list[str]] = field(default_factory=dict)  # of text that is kept

    @property
    def keys(self) -> list[str]:
        return keys_of(self.names or [])

    @property
    def feature_keys(self) -> list[str]:
        keys = self.keys
        return keys and [keys[k] for k in self.features]


@dataclass(frozen=True)
class Training:
    """What the training file tells about a table of queries."""

    features: int | None
    classes: np.ndarray
    roles: Roles | None


def training_roles(table: Table, hints: Hints, outside: np.ndarray | None) -> Roles:
    """If the labels come from `outside` the table, no column is guessed to hold them."""
    has_labels = outside is None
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
    if outside is None:
        labels = None if label is None else np.array(table.cells(label))
    else:  # They may still have their header.
        labels = outside[-len(table) :] if len(outside) - len(table) in (0, 1) else None
    spare = _spare_columns(table, [k for k in others if k != label], labels)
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
        for k in others:
            if k != label and table.names and table.keys[k] not in known.keys:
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
    spare = _spare_columns(table, [k for k in others if k != label], None)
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
    names = table.keys
    likely = [k for k in columns if LIKELY_LABEL.fullmatch(names[k])]
    likely = [k for k in likely if (names[k] != "y" or "x" not in names) and _has_classes(table, k)]
    texts = [k for k in columns if table.is_text(k) and (names[k] or k or not table.names)]
    candidates = sorted({*likely, *(k for k in texts if _has_classes(table, k))})
    if not candidates:
        return _never_repeating(table, texts)
    chosen = likely if len(likely) == 1 else candidates
    if len(chosen) > 1 and chosen[-1] != columns[-1]:
        raise _ambiguous(table, chosen)
    if len(candidates) > 1 or not table.is_text(chosen[-1]):
        note = f"column {table.title(chosen[-1])} was taken for the labels. See --label-column."
        warnings.warn(f"{table.path}: {note}", stacklevel=1)
    return chosen[-1]


def _never_repeating(table: Table, texts: list[int]) -> int | None:
    """A table may have one sample of each class, or only one class."""
    texts = [k for k in texts if LIKELY_LABEL.fullmatch(table.keys[k])] or texts
    texts = [k for k in texts if not is_named_as_id(table, k)]
    if len(texts) == 1 and len(table) >= FEW_ROWS:
        note = f"column {table.title(*texts)} was taken for the labels. See --label-column."
        warnings.warn(f"{table.path}: {note}", stacklevel=1)
    return texts[0] if len(texts) == 1 else None


def _named(table: Table, columns: list[int]) -> int | None:
    found = [k for k in columns if table.keys[k] in LABEL_NAMES]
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
    return 1 < count < len(table) * (1 if len(table) < FEW_ROWS else 0.9)


def _spare_columns(table: Table, columns: list[int], labels: np.ndarray | None) -> list[int]:
    spare, unclear = [], []
    for k in columns:
        if len(table) > 1 and table.is_empty(k):
            _note(table, k, "it has no values")
        elif table.is_text(k):
            _note(table, k, "it holds text")
        elif (verdict := judged(table, k, labels)) is ColumnRole.IDENTIFIER and len(columns) > 1:
            _note(table, k, "it looks like an ID or an index")
        else:
            unclear += [table.title(k)] * (verdict is ColumnRole.UNCLEAR)
            continue
        spare.append(k)
    if unclear:
        note = "kept, though whole numbers that hardly repeat may be an ID. See --keep and --drop."
        warnings.warn(f"{table.path}: {listed('column', unclear)} {note}", stacklevel=1)
    return spare


def _note(table: Table, k: int, reason: str) -> None:
    note = f"column {table.title(k)} was left out, since {reason}. See --keep and --drop."
    warnings.warn(f"{table.path}: {note}", stacklevel=1)


def _by_name(table: Table, known: Roles) -> list[int] | None:
    have, want = table.keys if table.names else [], known.feature_keys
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
                and [table.keys[k] for k in features] != known.feature_keys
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
            flagged = next(
                (k for k in columns if table.keys[k] == known.keys[known.label]), flagged
            )
        elif table.width == known.width:
            flagged = known.label
    if flagged is None and hints.label_column is None:
        flagged = _named(table, columns)
    if flagged in columns and not table.is_empty(flagged):
        is_by_name = bool(table.names and known and known.names)
        if (is_by_name and not is_named_as_id(table, flagged)) or _holds(table, flagged, training):
            return flagged
        if not is_by_name and not (known and known.width - 1 == table.width):
            return flagged
    return next((k for k in columns if table.is_text(k) and _holds(table, k, training)), None)


def _holds(table: Table, k: int, training: Training) -> bool:
    labels = as_labels([cell for cell in set(table.cells(k)) if cell], table.path, warn=False)
    return bool(set(labels.astype(str)) & set(training.classes.astype(str)))
