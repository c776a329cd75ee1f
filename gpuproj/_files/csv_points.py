"""Points in a CSV file as people really save it. docs/files.md gives the rules."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from gpuproj._files.names import match_columns
from gpuproj._files.numbers import decimal_mark_shown, is_number, parse_number
from gpuproj._files.text import read_lines

DELIMITERS = ("\t", ";", ",", "|", " ")
OPENING_LINES = 50  # in which the layout must show


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, and without the empty ones at the end


def _is_comment(row: Row) -> bool:
    """A spreadsheet's #N/A is not one, and must not make its row vanish."""
    return row.cells[0] == "#" or row.cells[0].startswith("# ")


class CsvPoints:
    """`decimal` and `has_header` settle what the file itself leaves open."""

    def __init__(
        self,
        path: Path,
        n: int,
        names: Sequence[str] | None,
        decimal: str | None = None,
        has_header: bool | None = None,
    ) -> None:
        self.path, self.notices = path, list[str]()
        self._n, self._names, self._has_header = n, names, has_header
        self._delimiter = self._find_delimiter(decimal)
        self._columns, self._width, self._first_line = list(range(n)), n, 1
        self._read_opening()
        self._decimal = decimal or self._find_decimal_mark()

    def __iter__(self) -> Iterator[list[float]]:
        for line, cells in self._data_rows():
            if len(cells) > self._width or len(cells) <= max(self._columns):
                raise self._error(line, self._describe_ragged(line, cells))
            chosen = [cells[k] for k in self._columns]
            try:
                if self._decimal != "." or "_" in "".join(chosen):
                    raise ValueError
                point = list(map(float, chosen))
            except ValueError:
                point = [self._parse(line, k, cells[k]) for k in self._columns]
            yield point
        if self._unfinished_line:
            self.notices.append(
                f"{self.path}, line {self._unfinished_line}: the file ends without a line break; "
                "check that its last number is whole"
            )

    def _error(self, line: int, cause: object) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {cause}")

    def _describe_ragged(self, line: int, cells: list[str]) -> str:
        cause = f"{len(cells)} values where {self._width} are expected"
        if len(cells) > self._width:
            return f"a ragged row, with {cause}"
        if line == self._unfinished_line:
            return f"the file is cut short, with {cause}"
        return f"a ragged row or an empty cell in column {len(cells) + 1}, with {cause}"

    def _parse(self, line: int, column: int, cell: str) -> float:
        if not cell:
            raise self._error(line, f"column {column + 1} is an empty cell")
        try:
            return parse_number(cell, self._decimal)
        except ValueError:
            cause = f"{cell!r} in column {column + 1} is not a number"
            if is_number(cell):
                cause += f" with the decimal mark {self._decimal!r}"
            raise self._error(line, cause) from None

    def _lines(self) -> Iterator[str]:
        self._unfinished_line = 0
        for number, line in enumerate(read_lines(self.path), 1):
            if not line.endswith("\n") and line.strip():
                self._unfinished_line = number
            yield line

    def _split(self, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
        for number, line in enumerate(lines, 1):
            line = line.strip() if delimiter == " " else line.rstrip("\n")
            if '"' in line:
                try:
                    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                except csv.Error as error:
                    raise self._error(number, error) from None
            else:
                cells = line.split(None if delimiter == " " else delimiter)
            cells = list(map(str.strip, cells))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells)

    def _data_rows(self) -> Iterator[Row]:
        for row in self._split(self._lines(), self._delimiter):
            if row.line >= self._first_line and not _is_comment(row):
                yield row

    def _opening(self) -> list[str]:
        lines, filled = [], 0
        for line in self._lines():
            lines.append(line)
            filled += any(map(str.isalnum, line))
            if filled >= OPENING_LINES or (filled > 5 and filled * len(line) > 2**22):
                break
        return lines

    def _find_delimiter(self, decimal: str | None) -> str:
        """The one that makes the most rows of numbers, of about the model's width."""
        opening = self._opening()
        if opening and (stated := re.fullmatch(r'"?sep=(.)"?\s*', opening[0], re.IGNORECASE)):
            return stated[1]

        def score(delimiter: str) -> tuple[int, int]:
            counts = [sum(map(is_number, row.cells)) for row in self._split(opening, delimiter)]
            held = sum(delimiter in line for line in opening) if delimiter in "\t;" else 0
            return sum(count >= self._n for count in counts) + held, sum(counts)

        # One column of 1,5 is also two columns of whole numbers.
        if self._n == 1 and decimal == ",":
            return max(("\t", ";"), key=score)
        return max(DELIMITERS, key=score)

    def _read_opening(self) -> None:
        """Pass the title, and take the columns from the header."""
        rows = list(self._split(self._opening(), self._delimiter))
        header = None
        for k, row in enumerate(rows):
            numbers = [is_number(cell) for cell in row.cells if cell]
            has_width = len(row.cells) >= self._n and not _is_comment(row)
            is_numeric = all(numbers) or (has_width and any(numbers))
            if is_numeric and (header or not self._is_numeric_header(row, rows[k + 1 : k + 2])):
                self._first_line = row.line
                break
            # A title above the header has fewer cells than it.
            if header is None or len(numbers) >= min(self._n, sum(map(bool, header.cells))):
                is_title = len(numbers) == 1 < self._n or (not has_width and len(numbers) < 2)
                header = header if is_title else row
            self._first_line = row.line + 1
        else:
            if rows and header is None:
                raise self._error(rows[0].line, "no row of numbers follows this one")
        if header and self._has_header is not False:
            self._use_header(header)
        elif header:
            self._first_line = header.line

    def _is_numeric_header(self, row: Row, following: list[Row]) -> bool:
        if self._has_header is not None:
            return self._has_header
        if self._names and set(self._names) <= {cell.removeprefix("'") for cell in row.cells}:
            return True
        counting = list(map(str, range(self._n)))
        if row.cells == ["", *counting]:
            return True
        has_fractions = any(not cell.lstrip("-").isdigit() for r in following for cell in r.cells)
        if row.cells == counting and self._n > 1 and has_fractions:
            cause = "0, 1, ... may number the columns or be a point; pass --header or --no-header"
            raise self._error(row.line, cause)
        return False

    def _use_header(self, header: Row) -> None:
        cells = [header.cells[0].removeprefix("#").strip(), *header.cells[1:]]
        if header.cells[0] == "#" and self._delimiter == " ":
            cells = cells[1:]
        is_index = not cells[0] and len(cells) == self._n + 1
        is_counting = cells[is_index:] == list(map(str, range(self._n)))
        try:
            columns = match_columns(cells, self._names) if self._names else None
        except ValueError as error:
            if not is_counting:
                raise self._error(header.line, error) from None
            columns = None
        if columns is not None:
            self._columns, self._width = columns, len(cells)
            if unused := [
                repr(cells[k]) for k in sorted({*range(len(cells))} - {*columns}) if cells[k]
            ]:
                self.notices.append(
                    f"{self.path}: not variables, so ignored: {', '.join(unused[:5])}"
                )
            return
        if is_index:
            self._columns, self._width = list(range(1, self._n + 1)), self._n + 1
        if self._names and len(cells) == self._width:
            self.notices.append(
                f"{self.path}, line {header.line}: the header names none of the model's variables, "
                "so the columns are taken in order"
            )

    def _find_decimal_mark(self) -> str:
        usual = "," if self._delimiter == ";" else "."
        doubtful = None
        for line, cells in self._data_rows():
            for cell in itertools.compress(cells, map(re.compile("[.,]").search, cells)):
                if shown := decimal_mark_shown(cell):
                    return shown
                if usual not in cell and is_number(cell):
                    doubtful = doubtful or (line, cell)
        if doubtful:
            cause = (
                f"{doubtful[1]!r} is ambiguous, a fraction or a thousand and more; pass --decimal"
            )
            raise self._error(doubtful[0], cause)
        return usual
