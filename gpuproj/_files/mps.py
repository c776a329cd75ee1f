"""MPS files, free or fixed. docs/files.md gives the rules."""

import array
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gpuproj import _native
from gpuproj._files.draft import INFINITE, Draft, LineError, parse_value
from gpuproj._files.plain_entries import Entries, plain_bytes, read_entries

BLOCK_LINES = 2**14
OBJECTIVE = -1  # further free rows count down from it
_ROW_SECTIONS = ("ROWS", "LAZYCONS", "DELAYEDROWS")
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_UNSUPPORTED = {
    **dict.fromkeys(("QCMATRIX", "CSECTION"), "nonlinear constraints"),
    **dict.fromkeys(("SOS", "SETS"), "special ordered sets"),
    **dict.fromkeys(("INDICATORS", "GENCONS", "PWLCON", "PWLNAM"), "logical constraints"),
    **dict.fromkeys(("USERCUTS", "MODELCUTS"), "cuts"),
    "PWLOBJ": "a piecewise linear objective",
}
_WITH_ARGUMENT = ("OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX")
_SECTIONS = {"COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA", *_ROW_SECTIONS}
_SECTIONS |= {*_QUADRATIC, *_UNSUPPORTED, *_WITH_ARGUMENT}
_CUT = "the file is cut short or is not MPS: it stops without ENDATA"
_SENSE = re.compile(r"(MAX|MIN)(IMI[SZ]E)?", re.IGNORECASE)
_SENSE_COMMENT = re.compile(r"\*\s*SENSE:\s*(MAX|MIN)", re.IGNORECASE)  # as PuLP writes it
# What each kind of bound sets. None leaves that side alone, and NaN stands for the line's value.
_BOUNDS: dict[str, tuple[float | None, float | None]] = {
    **dict.fromkeys(("LO", "LI"), (math.nan, None)),
    **dict.fromkeys(("UP", "UI", "SC", "SI"), (None, math.nan)),
    "FX": (math.nan, math.nan),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0, 1),
}


def parse_mps(read_lines: Callable[[], Iterable[str]]) -> Draft:
    """Parse an MPS file in the free or the fixed format, which alone allows spaces in names.

    If both fail, the later error counts.
    """
    errors = []
    for split in (str.split, _fixed_fields):
        try:
            return _Parser(split).parse(read_lines())
        except LineError as error:
            errors.append(error)
    ends = [line.strip().upper() == "ENDATA" for line in read_lines()]
    raise max(errors, key=lambda error: error.line) if any(ends) else LineError(len(ends), _CUT)


def _fixed_fields(line: str) -> list[str]:
    if (line[:1] + line[3:4] + line[12:14]).strip() or "\t" in line:
        raise ValueError("its fields are not in the columns of the fixed format")
    # A number may run over, but no field may be cut in two.
    edges = [0, 3, 14, 22, 39, 47]
    if any(len(line[edge - 1 : edge + 1].strip()) == 2 for edge in edges[3:]):
        raise ValueError("a field runs into the next one")
    fields = (line[a:b].strip() for a, b in zip(edges, [*edges[1:], None], strict=True))
    return list(filter(None, fields))


class _Parser:
    def __init__(self, split: Callable[[str], list[str]]) -> None:
        self._split, self._draft, self._line = split, Draft(), 0
        self._section, self._objective_name = "", ""
        self._rows: dict[str, int] = {}
        self._kinds: list[str] = []
        self._free_rows, self._is_marked = 0, False
        self._values: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self._entry_lines, self._reads_in_bulk = array.array("q"), split is str.split
        self._first_sets: dict[str, str] = {}
        self._readers: dict[str, Callable[[list[str]], None]] = {
            **dict.fromkeys(_ROW_SECTIONS, self._read_row),
            **dict.fromkeys(self._values, self._read_sides),
            **dict.fromkeys(_QUADRATIC, self._read_quadratic),
            **dict.fromkeys(("OBJSENSE", "OBJSENS"), self._read_sense),
            "OBJNAME": self._read_objective_name,
            "COLUMNS": self._read_column,
            "BOUNDS": self._read_bound,
        }

    def parse(self, lines: Iterable[str]) -> Draft:
        lines = iter(lines)
        while block := list(itertools.islice(lines, BLOCK_LINES)):
            self._read_block(block)
        if self._section != "ENDATA":
            raise LineError(self._line, _CUT)
        self._finish()
        return self._draft

    def _read_block(self, lines: list[str]) -> None:
        data, offset, before = plain_bytes("\n".join(lines)), 0, self._line
        while self._line < before + len(lines):
            if self._section == "COLUMNS" and self._reads_in_bulk:
                found = read_entries(_native.read_mps_columns, data, offset)
                if found and self._add_in_bulk(found):
                    offset, self._line = found.end, self._line + len(found.heads)
            line, self._line = lines[self._line - before], self._line + 1
            offset += len(line) + 1
            try:
                self._read_line(line)
            except ValueError as error:
                raise LineError(self._line, error) from None

    def _add_in_bulk(self, found: Entries) -> bool:
        """Add entries in bulk, or return False for a fault that reading by line will then name."""
        draft = self._draft
        self._reads_in_bulk = all(name in self._rows for name in found.names)
        if not self._reads_in_bulk:
            return False
        rows = np.array([self._rows[name] for name in found.names], np.int64)[found.places]
        variables = draft.columns_of(found.heads)
        columns, is_cost, is_entry = variables[found.statements], rows == OBJECTIVE, rows >= 0
        cost = dict(zip(columns[is_cost].tolist(), found.values[is_cost].tolist(), strict=True))
        self._reads_in_bulk = len(cost) == is_cost.sum() and draft.cost.keys().isdisjoint(cost)
        if self._reads_in_bulk:
            draft.cost |= cost
            draft.add_entries(rows[is_entry], columns[is_entry], found.values[is_entry])
            self._entry_lines.frombytes((self._line + 1 + found.statements[is_entry]).tobytes())
            draft.integers.update(variables.tolist() if self._is_marked else ())
        return self._reads_in_bulk

    def _read_line(self, line: str) -> None:
        if line[:1] == "*":
            if not self._rows and (sense := _SENSE_COMMENT.match(line)):
                self._draft.maximizes = sense[1].upper() == "MAX"
            return
        if not (words := line.split()):
            return
        if self._section == "ENDATA":
            self._notice("what follows ENDATA is ignored")
        elif not self._opens_section(line, words):
            if self._section in _UNSUPPORTED:
                raise ValueError(
                    f"{self._section} holds {_UNSUPPORTED[self._section]}, which cannot be read"
                )
            if self._section not in self._readers or (
                len(words) == 1 and "OBJ" not in self._section
            ):
                raise ValueError(
                    f"{words[0]!r} is not a section of an MPS file, or its line is cut short"
                )
            is_plain = self._split is str.split or self._section.startswith("OBJ")
            fields = words if is_plain else self._split(line)
            self._readers[self._section](self._uncommented(fields) if "$" in line else fields)

    def _opens_section(self, line: str, words: list[str]) -> bool:
        """Tell whether the line opens a section. A keyword with data after it is only a name."""
        if len(words) > 2 and line[0] in " \t" and self._section:
            return False
        keyword, argument = words[0].upper(), " ".join(words[1:])
        is_title = keyword == "NAME" and not self._rows and self._section != "OBJNAME"
        takes_argument = keyword in _WITH_ARGUMENT and (len(words) == 2 or keyword[0] == "Q")
        if not (
            is_title
            or takes_argument
            or (keyword in _SECTIONS and not argument)
            or keyword == "CSECTION"
        ):
            return False
        self._section = keyword
        if keyword == "QSECTION" and argument and self._row(argument) != OBJECTIVE:
            self._section = "QCMATRIX"
        if keyword.startswith("OBJ") and argument:
            self._readers[keyword](words[1:])
        return True

    def _uncommented(self, fields: list[str]) -> list[str]:
        for k, field in enumerate(fields[2:], 2):
            if field[0] == "$" and field not in self._rows and field not in self._draft.columns:
                return fields[:k]
        return fields

    def _read_sense(self, fields: list[str]) -> None:
        if not (sense := _SENSE.fullmatch(" ".join(fields))):
            raise ValueError(f"the objective's sense is {' '.join(fields)!r}, not MIN or MAX")
        self._draft.maximizes = sense[1].upper() == "MAX"

    def _read_objective_name(self, fields: list[str]) -> None:
        if self._rows:
            raise ValueError("OBJNAME must come before ROWS")
        self._objective_name = " ".join(fields)

    def _read_row(self, fields: list[str]) -> None:
        if len(fields) != 2 or (kind := fields[0].upper()) not in ("N", "E", "L", "G"):
            raise ValueError("a row is declared by N, E, L or G, and its name")
        if (name := fields[1]) in self._rows:
            raise ValueError(f"the row {name!r} is declared twice")
        if kind != "N":
            self._rows[name] = len(self._kinds)
            self._kinds.append(kind)
            self._draft.row_names.append(name)
        elif self._objective_name in ("", name):
            self._rows[name], self._objective_name = OBJECTIVE, name
        else:  # it constrains nothing
            self._free_rows += 1
            self._rows[name] = OBJECTIVE - self._free_rows

    def _read_column(self, fields: list[str]) -> None:
        draft = self._draft
        if len(fields) == 3 and "MARKER" in fields[1] and fields[1] not in self._rows:
            if (marker := fields[2].strip("'\"")) not in ("INTORG", "INTEND"):
                raise ValueError(f"the marker {marker!r} is neither INTORG nor INTEND")
            self._is_marked = marker == "INTORG"
            return
        column = draft.column(fields[0])
        if self._is_marked:
            draft.integers.add(column)
        for row, value in self._pairs(fields, 1):
            if math.isinf(value):
                raise ValueError("a coefficient is infinite")
            if row >= 0:
                draft.add_entry(row, column, value)
                self._entry_lines.append(self._line)
            elif row == OBJECTIVE:
                if column in draft.cost:
                    raise ValueError(f"{fields[0]!r} has a second cost")
                draft.cost[column] = value

    def _read_sides(self, fields: list[str]) -> None:
        """Read a line of RHS or RANGES. An odd field at the start names the set."""
        has_set, values = len(fields) % 2, self._values[self._section]
        for row, value in self._pairs(fields, has_set):
            is_overruled = self._is_overruled(fields[0] * has_set, row in values)
            if not is_overruled and values.setdefault(row, value) != value:
                raise ValueError("a row gets a second, different value")

    def _is_overruled(self, set_name: str, is_given: bool) -> bool:
        """Tell whether an earlier set gave this value.

        Sets add to each other, but replace nothing.
        """
        first = self._first_sets.setdefault(self._section, set_name)
        if is_overruled := is_given and set_name != first:
            self._notice(f"where the sets in {self._section} overlap, {first!r} counts")
        return is_overruled

    def _notice(self, text: str) -> None:
        self._draft.notices += [text] * (text not in self._draft.notices)

    def _read_bound(self, fields: list[str]) -> None:
        draft, kind, rest = self._draft, fields[0].upper(), fields[1:]
        if kind not in _BOUNDS or not 1 <= len(rest) <= 3:
            raise ValueError(
                f"a bound is one of {', '.join(_BOUNDS)}, a set, a variable and a value"
            )
        needs_value = any(side != side for side in _BOUNDS[kind])
        has_set = len(rest) == 3
        if len(rest) == 2:  # a set and a variable, or a variable and a value
            is_first, is_second = (field in draft.columns for field in rest)
            has_set = is_second and not is_first if needs_value else is_second or not is_first
        name, *given = rest[has_set:]
        if needs_value and not given and kind[0] != "S":
            raise ValueError(f"the bound {kind} of {name!r} has no value")
        column, value = self._column(name), parse_value(given[0]) if given else math.inf
        pairs = zip((draft.lower, draft.upper), _BOUNDS[kind], strict=True)
        sides = [(side, value if new != new else new) for side, new in pairs if new is not None]
        if self._is_overruled(rest[0] * has_set, any(column in side for side, _ in sides)):
            return
        for side, bound in sides:
            if abs(earlier := side.get(column, math.inf)) < INFINITE and earlier != bound:
                raise ValueError(f"{name!r} gets the bound {bound}, but it already has {earlier}")
            side[column] = bound
        draft.bound_lines[column] = self._line
        if kind in ("BV", "LI", "UI", "SI"):
            draft.integers.add(column)
        if kind[0] == "S":
            draft.may_be_zero.add(column)

    def _read_quadratic(self, fields: list[str]) -> None:
        self._column(fields[0])
        for _, value in self._pairs(fields, 1, self._column):
            self._draft.is_quadratic |= value != 0

    def _pairs(
        self, fields: list[str], first: int, look_up: Callable[[str], int] | None = None
    ) -> Iterator[tuple[int, float]]:
        if (len(fields) - first) % 2 or len(fields) == first:
            raise ValueError("its names and values do not come in pairs")
        for k in range(first, len(fields), 2):
            yield (look_up or self._row)(fields[k]), parse_value(fields[k + 1])

    def _row(self, name: str) -> int:
        if (row := self._rows.get(name)) is None:
            raise ValueError(f"it uses the row {name!r}, which ROWS never defines")
        return row

    def _column(self, name: str) -> int:
        if (column := self._draft.columns.get(name)) is None:
            raise ValueError(f"it uses the variable {name!r}, which COLUMNS never defines")
        return column

    def _finish(self) -> None:
        draft, sides, ranges = self._draft, self._values["RHS"], self._values["RANGES"]
        if self._objective_name and self._rows.get(self._objective_name) != OBJECTIVE:
            raise LineError(
                self._line, f"OBJNAME gives {self._objective_name!r}, which is no N row"
            )
        self._refuse_repeated_entries()
        draft.offset = 0.0 - sides.get(OBJECTIVE, 0.0)
        for row, kind in enumerate(self._kinds):
            side, span = sides.get(row, 0.0), ranges.get(row, 0.0 if kind == "E" else math.inf)
            is_upper = kind == "L" or (kind == "E" and span < 0)
            other = -abs(span) if is_upper else abs(span)
            other += side if abs(span) < INFINITE else 0
            draft.row_bounds.append((other, side) if is_upper else (side, other))
        # By the format's convention, a marked integer with no bound at all is binary.
        draft.upper.update(dict.fromkeys(draft.integers - draft.bound_lines.keys(), 1))

    def _refuse_repeated_entries(self) -> None:
        """Refuse repeated entries, of which solvers take the sum, the first or the last."""
        draft = self._draft
        rows, columns = np.array(draft.entry_rows), np.array(draft.entry_columns)
        order = np.argsort(places := columns * len(self._kinds) + rows, kind="stable")
        if len(repeated := order[1:][np.diff(places[order]) == 0]):
            k = repeated.min()
            name, row = list(draft.columns)[columns[k]], draft.row_names[rows[k]]
            raise LineError(
                self._entry_lines[k], f"{name!r} has a second coefficient in the row {row!r}"
            )
