"""Points in a CSV file as people really save it. docs/files.md gives the rules."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gpuproj._files.csv_layout import Blocks, Layout, opening_rows
from gpuproj._files.csv_rows import Row, Rows
from gpuproj._files.draft import LineError
from gpuproj._files.numbers import (
    OTHER_MARK,
    decimal_mark_shown,
    is_like_a_number,
    is_number,
    may_be_thousands,
    parse_number,
)
from gpuproj._files.table import Block, Options

BLOCK_VALUES = 2**16
_TOTAL = re.compile(
    r"\W*((grand|sub) ?)?(totale?s?|sum(me|ma|a)?|gesamt\w*|somme)\b", re.IGNORECASE
)


class CsvPoints:
    """Reads the points of a delimited text, and raises `LineError` for what it cannot read."""

    def __init__(
        self, blocks: Blocks, n: int, names: Sequence[str] | None, options: Options
    ) -> None:
        assert options.delimiter
        self._blocks, self._n, self._delimiter = blocks, n, options.delimiter
        opening = opening_rows(Rows(blocks(), self._delimiter))
        self._layout = Layout(opening, n, names, options, self._delimiter == " ")
        self.notices = self._layout.notices
        self._decimal = options.decimal or self._find_decimal_mark(opening)

    def __iter__(self) -> Iterator[Block]:
        layout, rows, blank_lines, gaps = self._layout, self._data_rows(), list[int](), list[int]()
        places = np.full(layout.width, -1)
        places[layout.columns] = np.arange(self._n)
        points = np.empty((1 + BLOCK_VALUES // self._n, self._n))
        last: Row | None = None
        while True:
            count, text = rows.read_plain(self._decimal, places, points)
            if count:
                found = Rows([str(text, "utf-8")], self._delimiter) if layout.kept else ()
                block = Block(points[:count].copy(), self._labels(found))
                final = str(text[bytes(text).rfind(b"\n", 0, -1) + 1 :], "utf-8")
                last = Row(rows.line, final.split(self._delimiter))
            elif (row := next(rows, None)) is None:
                break
            elif row.is_comment or not row.cells:
                blank_lines += [row.line] * (not row.cells)
                continue
            else:
                is_gap, last = layout.is_gap(row), row
                gaps += [row.line] * is_gap
                point = [np.nan] * self._n if is_gap else self._parse_row(row, rows.unfinished_line)
                block = Block(np.array([point]), self._labels([row]))
            if blank_lines:
                blank = [Row(line, []) for line in blank_lines]
                yield Block(np.full((len(blank), self._n), np.nan), self._labels(blank))
                gaps, blank_lines = gaps + blank_lines, []
            yield block
        self._notice_a_total(last)
        for lines, remark in (
            (gaps, f"the first of {len(gaps)} rows with no values; each gets NaN"),
            (blank_lines, f"the {len(blank_lines)} empty rows at the end are left out"),
            ([rows.unfinished_line], "the file ends without a line break; check its last number"),
        ):
            if any(lines):
                self.notices.append(f"line {min(lines)}: {remark}")

    def _notice_a_total(self, last: Row | None) -> None:
        if last and any(map(_TOTAL.match, last.cells)):
            self.notices.append(
                f"line {last.line}: it seems to be a total, but is taken as a point. To leave it "
                f"out, pass --skip {last.line}"
            )

    def _data_rows(self) -> Rows:
        return Rows(self._blocks(), self._delimiter).skip_to(self._layout.first_line)

    def _labels(self, rows: Iterable[Row]) -> list[Sequence[object]]:
        cells = [row.cells for row in rows]
        return [[row[k] if k < len(row) else "" for row in cells] for k in self._layout.kept]

    def _parse_row(self, row: Row, unfinished_line: int) -> list[float]:
        count, width = len(row.cells), self._layout.width
        cause = f"{count} values where {width} are expected"
        remedy = f"If it is no point, pass --skip {row.line}"
        # A note beside the table stands apart from it.
        beside = row.cells[width:]
        if beside and (beside[0] or any(is_like_a_number(cell, True) for cell in beside)):
            raise LineError(row.line, f"a ragged row, with {cause}. {remedy}")
        if count <= max(self._layout.columns):
            if row.line == unfinished_line:
                raise LineError(row.line, f"the file is cut short, with {cause}")
            raise LineError(
                row.line,
                f"a ragged row or an empty cell in column {count + 1}, with {cause}. {remedy}",
            )
        return [self._parse(row.line, k, row.cells[k]) for k in self._layout.columns]

    def _parse(self, line: int, column: int, cell: str) -> float:
        if not cell:
            raise LineError(line, f"column {column + 1} is an empty cell")
        try:
            return parse_number(cell, self._decimal)
        except ValueError:
            cause = f"{cell!r} in column {column + 1} is not a number"
            if is_number(cell) and OTHER_MARK[self._decimal] in cell:
                cause += f" with the decimal mark {self._decimal!r}"
            elif cell.startswith("="):
                cause += ", but a formula that was never calculated. Open and save the file"
            else:
                cause += f". If the line is no point, pass --skip {line}"
                cause += ", or --header" * (line == self._layout.first_line == 1)
            raise LineError(line, cause) from None

    def _find_decimal_mark(self, opening: list[Row]) -> str:
        """Find the decimal mark, from the first cell in use that proves it."""
        doubtful = None
        for row in self._data_rows():
            if opening and row.line > opening[-1].line:
                if not (doubtful or self._may_have_marks()):
                    break
                opening = []
            for cell in self._layout.used_cells(row) if not row.is_comment else ():
                if "." not in cell and "," not in cell:
                    continue
                if shown := decimal_mark_shown(cell):
                    return shown
                # Who parts cells by commas has a decimal point, unless a number shows otherwise.
                if may_be_thousands(cell) and ("," in cell or self._delimiter != ","):
                    doubtful = doubtful or (row.line, cell)
        if doubtful:
            cause = (
                f"{doubtful[1]!r} is ambiguous, a fraction or a thousand and more; pass --decimal"
            )
            raise LineError(doubtful[0], cause)
        return "."

    def _may_have_marks(self) -> bool:
        """Scan the whole text quickly for what a decimal point alone would misread."""
        if self._delimiter != ",":
            return any("." in block or "," in block for block in self._blocks())
        return any('"' in block or re.search(r"\.\d\d\d\.", block) for block in self._blocks())
