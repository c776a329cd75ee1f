"""Points in a CSV file as people really save it. docs/files.md gives the rules."""

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuproj._files.csv_layout import Blocks, Layout, find_delimiter, opening_rows
from gpuproj._files.csv_rows import Row, Rows
from gpuproj._files.draft import LineError
from gpuproj._files.names import names_any
from gpuproj._files.numbers import (
    OTHER_MARK,
    decimal_mark_shown,
    is_number,
    parse_number,
)
from gpuproj._files.table import Block

BLOCK_VALUES = 2**16


class CsvOptions(NamedTuple):
    """They settle what the file itself leaves open."""

    decimal: str | None = None
    has_header: bool | None = None
    keep: Sequence[str] = ()
    delimiter: str | None = None


class CsvPoints:
    """It raises `LineError`."""

    def __init__(
        self, blocks: Blocks, n: int, names: Sequence[str] | None, options: CsvOptions
    ) -> None:
        self._blocks, self._n = blocks, n
        self._delimiter = options.delimiter or find_delimiter(blocks, n, options.decimal)
        opening = opening_rows(Rows(blocks(), self._delimiter))
        if turned := self._as_one_column(opening, names):
            self._blocks = functools.partial(iter, [turned])
            opening = list(Rows([turned], self._delimiter))
        self._layout = Layout(
            opening, n, names, options.has_header, options.keep, self._delimiter == " "
        )
        self.notices = self._layout.notices
        self._decimal = options.decimal or self._find_decimal_mark(opening)

    def __iter__(self) -> Iterator[Block]:
        layout, rows, blank_lines, gaps = self._layout, self._data_rows(), list[int](), list[int]()
        places = np.full(layout.width, -1)
        places[layout.columns] = np.arange(self._n)
        points = np.empty((1 + BLOCK_VALUES // self._n, self._n))
        while True:
            count, text = rows.read_plain(self._decimal, places, points)
            if count:
                found = Rows([str(text, "utf-8")], self._delimiter) if layout.kept else ()
                block = Block(points[:count].copy(), self._labels(found))
            elif (row := next(rows, None)) is None:
                break
            elif row.is_comment or not row.cells:
                blank_lines += [row.line] * (not row.cells)
                continue
            else:
                is_gap = layout.is_gap(row)
                gaps += [row.line] * is_gap
                point = [np.nan] * self._n if is_gap else self._parse_row(row, rows.unfinished_line)
                block = Block(np.array([point]), self._labels([row]))
            if blank_lines:
                blank = [Row(line, []) for line in blank_lines]
                yield Block(np.full((len(blank), self._n), np.nan), self._labels(blank))
                gaps, blank_lines = gaps + blank_lines, []
            yield block
        for lines, remark in (
            (gaps, f"the first of {len(gaps)} rows with no values; each gets NaN"),
            (blank_lines, f"the {len(blank_lines)} empty rows at the end are left out"),
            ([rows.unfinished_line], "the file ends without a line break; check its last number"),
        ):
            if any(lines):
                self.notices.append(f"line {min(lines)}: {remark}")

    def _as_one_column(self, opening: list[Row], names: Sequence[str] | None) -> str | None:
        """One point in a column, alone or beside its variables' names, as the text of a row."""
        filled = [row for row in opening if row.cells and not row.is_comment]
        if self._n == 1 or not filled or max(len(row.cells) for row in filled) > 2:
            return None
        rows = []
        for row in Rows(self._blocks(), self._delimiter):
            rows += [row.cells] * (bool(row.cells) and not row.is_comment)
            if len(rows) > self._n + 1 or len(row.cells) > 2:
                return None
        if len(rows) < self._n or (
            len(rows) > self._n and is_number(rows[0][-1]) and rows[0] not in (["0"], ["", "0"])
        ):
            return None
        rows = rows[-self._n :]
        if len(rows[0]) == self._n and is_number(rows[0][0]):
            return None
        is_labelled = {*map(len, rows)} == {2} and names_any([row[0] for row in rows], names or ())
        if not (is_labelled or {*map(len, rows)} == {1}) or not all(
            is_number(row[-1]) for row in rows
        ):
            return None
        quoted = (
            ['"' + cell.replace('"', '""') + '"' for cell in cells]
            for cells in zip(*rows, strict=True)
        )
        return "".join(self._delimiter.join(cells) + "\n" for cells in quoted)

    def _data_rows(self) -> Rows:
        return Rows(self._blocks(), self._delimiter).skip_to(self._layout.first_line)

    def _labels(self, rows: Iterable[Row]) -> list[Sequence[object]]:
        cells = [row.cells for row in rows]
        return [[row[k] if k < len(row) else "" for row in cells] for k in self._layout.kept]

    def _parse_row(self, row: Row, unfinished_line: int) -> list[float]:
        count, width = len(row.cells), self._layout.width
        cause = f"{count} values where {width} are expected"
        if count > width:
            raise LineError(row.line, f"a ragged row, with {cause}")
        if count <= max(self._layout.columns):
            if row.line == unfinished_line:
                raise LineError(row.line, f"the file is cut short, with {cause}")
            raise LineError(
                row.line, f"a ragged row or an empty cell in column {count + 1}, with {cause}"
            )
        return [self._parse(row.line, k, row.cells[k]) for k in self._layout.columns]

    def _parse(self, line: int, column: int, cell: str) -> float:
        if not cell:
            raise LineError(line, f"column {column + 1} is an empty cell")
        try:
            return parse_number(cell, self._decimal)
        except ValueError:
            cause = f"{cell!r} in column {column + 1} is not a number"
            if is_number(cell):
                cause += f" with the decimal mark {self._decimal!r}"
            raise LineError(line, cause) from None

    def _find_decimal_mark(self, opening: list[Row]) -> str:
        """By the first cell in use that proves it."""
        usual, doubtful = "," if self._delimiter == ";" else ".", None
        for row in self._data_rows():
            if opening and row.line > opening[-1].line:
                if not doubtful and not self._may_differ_from(usual):
                    break
                opening = []
            for cell in self._layout.used_cells(row) if not row.is_comment else ():
                if "." not in cell and "," not in cell:
                    continue
                if shown := decimal_mark_shown(cell):
                    return shown
                if usual not in cell and is_number(cell):
                    doubtful = doubtful or (row.line, cell)
        if doubtful:
            cause = (
                f"{doubtful[1]!r} is ambiguous, a fraction or a thousand and more; pass --decimal"
            )
            raise LineError(doubtful[0], cause)
        return usual

    def _may_differ_from(self, usual: str) -> bool:
        """A quick look at the whole text, for the other mark or for groups of digits."""
        other = '"' if self._delimiter == OTHER_MARK[usual] else OTHER_MARK[usual]
        groups = re.compile(rf"\{usual}\d\d\d\{usual}")
        return any(other in block or groups.search(block) for block in self._blocks())
