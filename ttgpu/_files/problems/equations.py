"""Lyapunov, Stein and Sylvester equations, from named variables or from files of one matrix."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._backend.arrays import adjoint, conj, densified
from ..._operators.kronecker import KroneckerSum
from ..._operators.linear import Linear
from ..._tensors.train import TensorTrain
from ..access import FileError, suffix
from ..contents import read_contents
from .variables import Variables, check_finite, is_array, is_empty

_FILES = (".mtx", ".mm", ".npy")


def read_equation(
    equation: str, path: Path | None, sources: Mapping[str, str]
) -> tuple[Linear, Any]:
    """`sources` maps a letter of the equation to a variable of the file at `path`, or to a file."""
    matrices = _Matrices(path, sources)
    A = matrices.read("A", square=True)
    size = A.shape[0]
    if equation == "sylvester":
        matrices.refuse("EQ", "The Sylvester equation A X + X B = C")
        B = matrices.read("B", square=True)
        C = densified(matrices.read("C", size, B.shape[0]))
        return KroneckerSum([[A, None], [None, B.T]], copy=False), C

    E = matrices.read("E", size, size) if matrices.has("E") else None
    flagged = [letter for letter in "BCQ" if letter in sources]
    if len(flagged) > 1:
        raise ValueError(f"-{flagged[0]} and -{flagged[1]} each give the constant term. Use one.")
    letter = flagged[0] if flagged else "Q" if matrices.has("Q") and not matrices.has("B") else "B"
    if letter == "Q":
        F = -1.0 * densified(matrices.read("Q", size, size))
    else:
        given = (
            matrices.read("B", size) if letter == "B" else adjoint(matrices.read("C", None, size))
        )
        B = 1.0 * densified(given)
        F = TensorTrain([-B[None], adjoint(B)[..., None]], copy=False)
    if letter == "C":
        A, E = adjoint(A), E if E is None else adjoint(E)
    bar = None if E is None else conj(E)
    if equation == "lyapunov":
        return KroneckerSum([[A, bar], [E, conj(A)]], copy=False), F
    return KroneckerSum([[A, conj(A)]], copy=False) - KroneckerSum([[E, bar]], copy=False), F


class _Matrices:
    def __init__(self, path: Path | None, sources: Mapping[str, str]) -> None:
        self._sources = sources
        self._variables = Variables(path, [*"ABCEQ", *sources.values()]) if path else None

    def has(self, letter: str) -> bool:
        """Whether it is there, and is not []."""
        if letter in self._sources:
            return not is_empty(self._value(letter)[0])
        variables = self._variables
        return variables is not None and letter in variables and not is_empty(variables.get(letter))

    def refuse(self, letters: str, equation: str) -> None:
        if letter := next((letter for letter in letters if letter in self._sources), None):
            raise ValueError(f"{equation} has no {letter}. Leave -{letter} off.")

    def read(
        self, letter: str, rows: int | None = None, columns: int | None = None, square: bool = False
    ) -> Any:
        matrix, name = self._value(letter)
        if is_array(matrix) and matrix.ndim == 1:
            matrix = matrix.reshape((-1, 1) if columns is None else (1, -1))
        if not is_array(matrix) or matrix.ndim != 2 or 0 in matrix.shape:
            raise FileError(f"{name} must be a matrix of numbers.")
        shape = matrix.shape
        wanted = rows or shape[0], shape[0] if square else columns or shape[1]
        if shape != wanted:
            raise FileError(
                f"{name} is {shape[0]} x {shape[1]}, but as {letter} it must be "
                f"{wanted[0]} x {wanted[1]}."
            )
        check_finite(matrix, name)
        return matrix

    def _value(self, letter: str) -> tuple[Any, str]:
        source = self._sources.get(letter, letter)
        if suffix(Path(source)) in _FILES:
            contents = read_contents(Path(source), None)
            return next(iter(contents.values())) if isinstance(contents, dict) else None, source
        if self._variables is None:
            raise ValueError(
                f"{letter} is missing. Give a PROBLEM file that holds it, or -{letter} with a "
                f"{', '.join(_FILES)} file."
            )
        value, name = self._variables.named(source, f"-{letter}")
        return value, f"{self._variables.path}: {name}"
