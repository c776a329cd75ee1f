"""A CSV file as rows of cells, one at a time or, where they are plain, in bulk."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from gpuproj import _native
from gpuproj._base.types import Floats, Indices
from gpuproj._files.draft import LineError
from gpuproj._files.numbers import is_like_a_number, is_missing, trimmed

_QUOTED_ALONE = re.compile(r'"[^"]*"[^"]\s*+[^"]')


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, and without the empty ones at the end
    span: int = 0  # the number of cells, with those
    is_named: bool = False  # whether its first cell is quoted and its second is not, as R writes

    @property
    def is_comment(self) -> bool:
        """Tell whether the row is a comment, which #N/A and a label like "# of units" are not."""
        if not self.cells or not (self.cells[0] == "#" or self.cells[0].startswith("# ")):
            return False
        cells = filter(None, [self.cells[0][1:].strip(), *self.cells[1:]])
        return not any(is_like_a_number(cell, True) or is_missing(cell) for cell in cells)


class Rows(Iterator[Row]):
    """The rows in some `blocks` of whole lines. Blank lines are no rows."""

    def __init__(self, blocks: Iterable[str], delimiter: str) -> None:
        self._blocks, self._delimiter = iter(blocks), delimiter
        self._data, self._offset, self.line = b"", 0, 0
        self.unfinished_line = 0  # the last one, if it has no line break

    def __next__(self) -> Row:
        while (line := self._next_line()) is not None:
            first = self.line
            if not line.strip(" \n" if self._delimiter != " " else None):
                continue
            if '"' in line and not (line.startswith("# ") and line.count('"') % 2):
                cells = self._quoted_cells(line)
            else:
                cells = line.split(None if self._delimiter == " " else self._delimiter)
            cells, span = list(map(trimmed, cells)), len(cells)
            while cells and not cells[-1]:
                cells.pop()
            return Row(first, cells, span, bool(_QUOTED_ALONE.match(line)))
        raise StopIteration

    def skip_to(self, line: int) -> "Rows":
        while self.line + 1 < line and self._next_line() is not None:
            pass
        return self

    def read_plain(self, decimal: str, places: Indices, points: Floats) -> tuple[int, memoryview]:
        """Fill `points` from the plain rows that come next. Returns their number and their text."""
        self._refill()
        start, delimiter = self._offset, ord(self._delimiter) if self._delimiter.isascii() else 0
        count, self._offset = _native.read_plain_rows(
            self._data, start, delimiter, ord(decimal), places, points
        )
        self.line += count
        return count, memoryview(self._data)[start : self._offset]

    def _refill(self) -> bool:
        while self._offset == len(self._data):
            if (block := next(self._blocks, None)) is None:
                return False
            self._data, self._offset = block.encode(), 0
        return True

    def _next_line(self) -> str | None:
        if not self._refill():
            return None
        start, self.line = self._offset, self.line + 1
        self._offset = self._data.find(b"\n", start) + 1 or len(self._data)
        line = self._data[start : self._offset].decode()
        if not line.endswith("\n") and line.strip():
            self.unfinished_line = self.line
        return line

    def _quoted_cells(self, line: str) -> list[str]:
        """Split a line with quoted cells, which may run on. A stray quote must not swallow rows."""
        first, taken = self.line, [line.strip() + "\n" if self._delimiter == " " else line]

        def lines() -> Iterator[str]:
            yield taken[0]
            while (following := self._next_line()) is not None:
                taken.append(following)
                yield following
            raise LineError(first, "a quote opens here and never closes")

        try:
            cells = next(csv.reader(lines(), delimiter=self._delimiter, skipinitialspace=True))
            if len(taken) > 1:
                next(
                    csv.reader(taken, delimiter=self._delimiter, skipinitialspace=True, strict=True)
                )
        except csv.Error as error:
            raise LineError(first, f"its quotes do not pair up: {error}") from None
        return cells


def without_lines(blocks: Iterable[str], skipped: Sequence[range]) -> Iterator[str]:
    """Blank the `skipped` lines, so that the others keep their numbers."""
    first = 1
    for block in blocks:
        end = first + block.count("\n")
        if any(each.start <= end and first < each.stop for each in skipped):
            lines = enumerate(block.split("\n"), first)
            block = "\n".join(
                "" if any(k in each for each in skipped) else line for k, line in lines
            )
        first = end
        yield block
