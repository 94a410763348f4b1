"""What the user has said about their files, and whether the files bear it out."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field

from ..access import FileError
from .cells import unmarked
from .layout import Dialect, keys_of


@dataclass(frozen=True)
class Hints:
    """None leaves a point to the file."""

    samples_in: str | None = None
    variable: str | None = None
    label_variable: str | None = None
    label_column: str | None = None
    encoding: str | None = None
    dialect: Dialect = field(default_factory=Dialect)
    keep: Sequence[str] = ()
    drop: Sequence[str] = ()
    _found: set[str] = field(default_factory=set)  # the names that some file has

    @property
    def skips_incomplete(self) -> bool:
        return self.dialect.keeps_gaps

    def is_among(self, name: str | None, variables: Container[str]) -> bool:
        if name is not None and name in variables:
            self._found.add(name)
        return name in variables

    def label_position(self, names: list[str] | None, width: int) -> int | None:
        return self._position(self.label_column, names, width)

    def columns_named(self, names: list[str] | None, width: int) -> list[list[int]]:
        """Those to keep, and those to drop."""
        if both := set(self.keep) & set(self.drop):
            raise FileError(f"--keep and --drop both name {both.pop()!r}.")
        found = ([self._position(c, names, width) for c in flag] for flag in (self.keep, self.drop))
        return [[k for k in positions if k is not None] for positions in found]

    def check_all_found(self) -> None:
        for flag, kind, choices in (
            ("--variable", "variable", [self.variable]),
            ("--label-variable", "variable", [self.label_variable]),
            ("--label-column", "column", [self.label_column]),
            ("--keep", "column", self.keep),
            ("--drop", "column", self.drop),
        ):
            for choice in set(choices) - self._found - {None}:
                raise FileError(f"{flag}: there is no {kind} {choice!r} in these files.")

    def _position(self, choice: str | None, names: list[str] | None, width: int) -> int | None:
        if choice is None:
            return None
        keys, counted = keys_of(names or []), {"first": "1", "last": str(width)}.get(choice, choice)
        for key in (unmarked(choice).casefold(), choice.casefold()):
            counted = str(keys.index(key) + 1) if key and key in keys else counted
        if not (counted.isdecimal() and 1 <= int(counted) <= width):
            return None
        self._found.add(choice)
        return int(counted) - 1
