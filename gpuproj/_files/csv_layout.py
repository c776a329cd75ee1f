"""What the top of a CSV file shows: its delimiter, its title and header, and the columns to use."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Sequence

from gpuproj._files.csv_rows import Row, Rows
from gpuproj._files.draft import LineError
from gpuproj._files.names import choose_columns, names_any
from gpuproj._files.numbers import is_missing, is_number

DELIMITERS = ("\t", ";", ",", "|", " ")
OPENING_ROWS, OPENING_CELLS = 50, 2**12  # in which the layout must show
_PERIOD = re.compile(r"(19|20|21)\d\d([01]\d([0-3]\d)?)?")  # a year, a month or a day

Blocks = Callable[[], Iterable[str]]


def opening_rows(rows: Iterable[Row]) -> list[Row]:
    """Enough to pass a title, and to see some rows of numbers."""
    found, filled, numbers = [], 0, 0
    for row in rows:
        found.append(row)
        filled += bool(row.cells) and not row.is_comment
        numbers += len(row.cells) * any(map(is_number, row.cells[-3:]))
        if filled >= OPENING_ROWS or (filled > 5 and numbers > OPENING_CELLS):
            break
    return found


def find_delimiter(blocks: Blocks, n: int, decimal: str | None) -> str:
    """The one that makes the most rows of numbers, of about the model's width."""
    if stated := re.match(r'"?sep=(.)"?[ \t]*(\n|$)', next(iter(blocks()), ""), re.IGNORECASE):
        return stated[1]

    def score(delimiter: str) -> tuple[int, int]:
        with contextlib.suppress(LineError):
            rows = opening_rows(Rows(blocks(), delimiter))
            counts = [sum(map(is_number, row.cells)) for row in rows]
            held = sum(row.span > 1 for row in rows) if delimiter in "\t;" else 0
            return sum(count >= n for count in counts) + held, sum(counts)
        return (0, 1) if delimiter == "," else (0, 0)

    # A comma that is the decimal mark can part cells only where those are quoted.
    is_mark = decimal == "," and '"' not in next(iter(blocks()), "")
    return max((each for each in DELIMITERS if each != "," or not is_mark), key=score)


class Layout:
    """`has_header` settles what the rows leave open. The columns in `keep` are carried along."""

    def __init__(
        self,
        rows: list[Row],
        n: int,
        names: Sequence[str] | None,
        has_header: bool | None,
        keep: Sequence[str],
        is_spaced: bool,
    ) -> None:
        self._n, self._names, self._has_header, self._is_spaced = n, names, has_header, is_spaced
        self.columns, self.width, self.kept, self.notices = (
            list(range(n)),
            n,
            list[int](),
            list[str](),
        )
        above, self.first_line = self._split(rows)
        header = self._choose_header(above)
        if header and has_header is False:
            self.first_line, header, above = header.line, None, []
        elif not header and rows and len(above) == len(rows):
            raise LineError(rows[0].line, "no row of numbers follows this one")
        if header:
            self._use_header(header, keep)
        elif keep:
            raise LineError(self.first_line, "--keep names columns, but the file has no header")
        self._pass_remarks(
            [row for row in above if not header or row.line > header.line], bool(header)
        )

    def _split(self, rows: list[Row]) -> tuple[list[Row], int]:
        """The rows above the first point, and that point's line."""
        for k, row in enumerate(rows):
            numbers = [is_number(cell) for cell in row.cells if cell]
            has_width = len(row.cells) >= self._n and not row.is_comment
            if not (numbers and (all(numbers) or (has_width and any(numbers)))):
                continue
            is_first = not self._choose_header(rows[:k])
            following = [each for each in rows[k + 1 :] if each.cells and not each.is_comment]
            if not (
                self._names_all(row) or (is_first and self._is_numeric_header(row, following))
            ) or any(map(self._names_all, rows[:k])):
                return rows[:k], row.line
        return rows, rows[-1].line + 1 if rows else 1

    def _names_all(self, row: Row) -> bool:
        if not self._names or self._has_header is False or len(row.cells) < self._n:
            return False
        return set(self._names) <= {*row.cells, *(cell.removeprefix("'") for cell in row.cells)}

    def _choose_header(self, above: list[Row]) -> Row | None:
        """A row that names the variables, and otherwise the last one that is no title."""
        header, is_naming = None, False
        for row in above:
            filled = sum(map(bool, row.cells))
            is_title = filled < 2 and (self._n > 1 or not filled)
            names = (
                not is_title
                and bool(self._names)
                and names_any(self._cells(row), self._names or ())
            )
            is_gap = all(map(is_missing, row.cells[row.span > self._n > 1 :]))  # after any label
            if is_title or ((is_gap or is_naming) and not names):
                continue
            if header and row.is_comment and not header.is_comment and not names:
                continue
            if header is None or filled >= min(self._n, sum(map(bool, header.cells))):
                header, is_naming = row, names
        return header

    def is_gap(self, row: Row) -> bool:
        """Whether it is a point with no values."""
        is_whole = row.span > max(self.columns) and len(row.cells) <= self.width
        return is_whole and all(map(is_missing, self.used_cells(row)))

    def used_cells(self, row: Row) -> list[str]:
        return [row.cells[k] for k in self.columns if k < len(row.cells)]

    def _pass_remarks(self, rows: list[Row], is_below_header: bool) -> None:
        """Points with no values count, from the last title on."""
        remarks = [row for row in rows if not row.is_comment]
        while remarks and self.is_gap(remarks[-1]):
            self.first_line = remarks.pop().line
        for row in remarks if is_below_header else ():
            if row.cells and self.is_gap(row):
                raise LineError(row.line, "a point with no values stands above a row of text")
            if row.cells:
                self.notices.append(
                    f"line {row.line}: it has no number, so it is taken for units or a remark"
                )

    def _is_numeric_header(self, row: Row, following: list[Row]) -> bool:
        if self._has_header is not None:
            return self._has_header
        counting, cells = list(map(str, range(self._n))), row.cells
        if cells == ["", *counting]:
            return True
        below = following[0].cells if following else []
        has_fractions = any(not cell.lstrip("-").isdigit() for cell in below)
        periods = [cell for cell in cells if _PERIOD.fullmatch(cell)]
        is_dated = len(set(periods)) == len(periods) == self._n and not all(
            map(_PERIOD.fullmatch, below[-self._n :])
        )
        if self._n > 1 and (is_dated or (cells == counting and has_fractions)):
            cause = f"{cells[0]}, {cells[1]}, ... may name the columns or be a point"
            raise LineError(row.line, f"{cause}; pass --header or --no-header")
        if (
            has_fractions
            and all(map(str.isdigit, cells))
            and all(int(a) < int(b) for a, b in itertools.pairwise(cells) if len(a + b) < 99)
        ):
            self.notices.append(
                f"line {row.line}: it is taken as a point; if it is a header, pass --header"
            )
        return False

    def _cells(self, header: Row) -> list[str]:
        cells = [header.cells[0].removeprefix("#").strip(), *header.cells[1:]]
        return cells[1:] if header.cells[0] == "#" and self._is_spaced else cells

    def _use_header(self, header: Row, keep: Sequence[str]) -> None:
        cells = self._cells(header)
        try:
            self.columns, self.kept, notices = choose_columns(cells, self._n, self._names, keep)
        except ValueError as error:
            raise LineError(header.line, error) from None
        if (
            self.kept
            or self.columns != list(range(self._n))
            or (self._names and names_any(cells, self._names))
        ):
            self.width = len(cells)
        self.notices += [f"line {header.line}: {notice}" for notice in notices]
