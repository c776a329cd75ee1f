"""A model as an MPS or LP file builds it up, by name."""

import array
import math
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import Floats, Indices
from gpuproj._files.model import ModelFile

INFINITE = 1e20


class LineError(ValueError):
    """A line that a parser does not understand. Its reader adds the file's name."""

    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


class Draft:
    """A model that is being read.

    Variables stand in the order in which they are added, and lie in [0, inf) at first.
    """

    def __init__(self) -> None:
        self.columns: dict[str, int] = {}
        self.row_names: list[str] = []
        self.row_bounds: list[tuple[float, float]] = []
        self.entry_rows, self.entry_columns = array.array("q"), array.array("q")
        self.entry_values = array.array("d")
        # These are by variable, and hold only what the file says.
        self.cost, self.lower, self.upper = (dict[int, float]() for _ in range(3))
        self.bound_lines: dict[int, int] = {}
        self.integers, self.may_be_zero = set[int](), set[int]()
        self.offset, self.maximizes, self.is_quadratic = 0.0, False, False
        self.notices: list[str] = []

    def column(self, name: str) -> int:
        return self.columns.setdefault(name, len(self.columns))

    def columns_of(self, names: list[str]) -> Indices:
        columns = self.columns
        return np.array([columns.setdefault(name, len(columns)) for name in names], np.int64)

    def add_entries(self, rows: Indices, columns: Indices, values: Floats) -> None:
        self.entry_rows.frombytes(rows.tobytes())
        self.entry_columns.frombytes(columns.tobytes())
        self.entry_values.frombytes(values.tobytes())

    def add_entry(self, row: int, column: int, value: float) -> None:
        self.entry_rows.append(row)
        self.entry_columns.append(column)
        self.entry_values.append(value)

    def finish(self, path: Path) -> ModelFile:
        names = tuple(self.columns)
        if not names:
            raise ValueError(f"{path} has no variables")
        cost, lower, upper = (np.full(len(names), usual) for usual in (0.0, 0.0, np.inf))
        for vector, given in (cost, self.cost), (lower, self.lower), (upper, self.upper):
            vector[list(given)] = list(given.values())
        semi = list(self.may_be_zero)
        lower[semi], upper[semi] = np.minimum(lower[semi], 0), np.maximum(upper[semi], 0)
        for j in np.flatnonzero((lower > upper) | (lower >= INFINITE) | (upper <= -INFINITE))[:1]:
            cause = f"no value of {names[j]!r} lies between {lower[j]} and {upper[j]}"
            if j not in self.lower:
                cause += ". Solvers differ on what a negative upper bound implies: state the lower"
            raise LineError(self.bound_lines[j], cause)
        notices = list(self.notices)
        if relaxed := len(self.integers | self.may_be_zero):
            notices.append(f"{relaxed} integer or semi-continuous variables are relaxed")
        places = np.array(self.entry_rows), np.array(self.entry_columns)
        A = sp.coo_array((np.array(self.entry_values), places), (len(self.row_names), len(names)))
        return ModelFile(
            (A, *np.reshape(self.row_bounds, (-1, 2)).T, lower, upper),
            names,
            tuple(self.row_names) or None,
            cost,
            self.offset,
            self.maximizes,
            self.is_quadratic,
            tuple(f"{path}: {notice}" for notice in notices),
        )


def parse_value(text: str) -> float:
    """Parse a number, with Fortran's exponent D too, or an infinity. Else raise ValueError."""
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(text.lower().replace("d", "e"))
        except ValueError:
            value = math.nan
    if value != value or "_" in text or not text.isascii():
        raise ValueError(f"{text!r} is not a number")
    return value
