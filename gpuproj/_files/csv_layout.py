"""What the top of a CSV file shows: its delimiter, its title and header, and the columns to use."""

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence

from gpuproj._files.csv_rows import Row, Rows
from gpuproj._files.draft import LineError
from gpuproj._files.names import choose_columns, names_all, names_any
from gpuproj._files.numbers import is_like_a_number, is_missing, is_number
from gpuproj._files.table import Options

DELIMITERS = ("\t", ";", ",", "|", " ")
OPENING_ROWS, OPENING_CELLS, MOST_ROWS = 50, 2**12, 500  # in which the layout must show
FEWEST_COUNTED_ROWS = 5
_PERIOD = re.compile(r"(19|20|21)\d\d([01]\d([0-3]\d)?)?")  # a year, a month or a day

Blocks = Callable[[], Iterable[str]]


def opening_rows(rows: Iterable[Row]) -> list[Row]:
    """Read enough rows to pass a title, and to see some rows of numbers."""
    found, filled, numbers = [], 0, 0
    for row in rows:
        found.append(row)
        has_numbers = any(map(is_number, row.cells[-3:]))
        filled += has_numbers
        numbers += len(row.cells) * has_numbers
        if (
            filled >= OPENING_ROWS
            or (filled > 5 and numbers > OPENING_CELLS)
            or len(found) > MOST_ROWS
        ):
            break
    return found


def find_delimiter(blocks: Blocks, n: int, names: Sequence[str], decimal: str | None) -> str:
    """Find the delimiter that makes the most rows of numbers, of about the model's width."""
    if stated := re.match(r'"?sep=(.)"?[ \t]*(\n|$)', next(iter(blocks()), ""), re.IGNORECASE):
        return stated[1]

    def score(delimiter: str) -> tuple[int, int]:
        with contextlib.suppress(LineError):
            rows = opening_rows(itertools.islice(Rows(blocks(), delimiter), OPENING_ROWS))
            counts = [sum(map(is_number, row.cells)) for row in rows]
            held = sum(row.span > 1 for row in rows) if delimiter in "\t;" else 0
            # A header that names the variables settles it.
            held += MOST_ROWS * any(
                names_all(row.cells, names) for row in rows[:20] if len(names) > 1
            )
            return sum(count >= n for count in counts) + held, sum(counts)
        return (0, 1) if delimiter == "," else (0, 0)

    # A comma that is the decimal mark can part cells only where those are quoted.
    is_mark = decimal == "," and '"' not in next(iter(blocks()), "")
    return max((each for each in DELIMITERS if each != "," or not is_mark), key=score)


def _is_row_name(row: Row) -> bool:
    """Tell whether a row's first cell is text, or a whole number in the quotes that R gives it."""
    name = row.cells[0]
    is_text = not (is_like_a_number(name, True) or is_missing(name))
    return is_text or (row.is_named and name.isdecimal())


class Layout:
    """Where a table's points are.

    No line with anything like a number in a variable's place is passed over.
    """

    def __init__(
        self,
        rows: list[Row],
        n: int,
        names: Sequence[str] | None,
        options: Options,
        is_spaced: bool,
    ) -> None:
        self._n, self._names, self._options, self._is_spaced = n, names, options, is_spaced
        self.kept, self.notices = list[int](), list[str]()
        numeric = [row for row in rows if self._has_numbers(row)]
        start = numeric[0].line if numeric else math.inf
        text = [row for row in rows if row.line < start]
        header = None if options.has_header is False else self._find_header(rows, text, numeric)
        if header:
            above = [row for row in rows if row.line < header.line]
            below = [row for row in rows if row.line > header.line]
            self._use_header(header, above, self._has_row_names(header, below))
            if below and self._is_index_name(header, above, *below[:2]):
                header, *below = below
                self.notices.append(f"line {header.line}: it is taken for the name of the index")
            self.first_line = self._pass_remarks(below, header.line + 1)
        else:
            self._do_without_header(text, numeric)
        if not (options.in_order or (header and self._names_any(header))):
            self._require_no_labels([row for row in numeric if row.line >= self.first_line])

    def is_gap(self, row: Row) -> bool:
        """Tell whether the row is a point with no values."""
        is_whole = row.span > max(self.columns) and len(row.cells) <= self.width
        return is_whole and all(map(is_missing, self.used_cells(row)))

    def used_cells(self, row: Row) -> list[str]:
        return [row.cells[k] for k in self.columns if k < len(row.cells)]

    def _is_title(self, row: Row) -> bool:
        return sum(map(bool, row.cells)) < min(self._n, 2)

    def _has_numbers(self, row: Row) -> bool:
        is_title = self._is_title(row)
        return not row.is_comment and any(is_like_a_number(cell, is_title) for cell in row.cells)

    def _cells(self, header: Row) -> list[str]:
        """Return the header's cells, without the comment mark that NumPy puts before them."""
        if not (header.cells[0] == "#" and self._is_spaced):
            return [header.cells[0].removeprefix("# ").strip(), *header.cells[1:]]
        return header.cells[1:]

    def _names_any(self, row: Row) -> bool:
        return not self._is_title(row) and names_any(self._cells(row), self._names or ())

    def _find_header(self, rows: list[Row], text: list[Row], numeric: list[Row]) -> Row | None:
        """Find the row that names the variables, or else the first wide enough row of text."""
        for row in rows if self._names else ():
            if len(row.cells) >= self._n and names_all(self._cells(row), self._names or ()):
                return row
        text = [row for row in text if not (self._is_title(row) or all(map(is_missing, row.cells)))]
        wide = [row for row in text if len(self._cells(row)) >= self._n]
        candidates = [
            *filter(self._names_any, wide),
            *(row for row in wide if not row.is_comment),
            *filter(self._names_any, text),
        ]
        if candidates:
            return candidates[0]
        return numeric[0] if numeric and self._is_numeric_header(*numeric[:2]) else None

    def _is_numeric_header(self, row: Row, below: Row | None = None) -> bool:
        counting, cells = list(map(str, range(self._n))), row.cells[-self._n :]
        if self._options.has_header or row.cells == ["", *counting]:
            return True
        if below is None:
            return False
        is_dated = len(set(cells)) == self._n > 1 and all(map(_PERIOD.fullmatch, cells))
        if cells == counting or (
            is_dated and not all(map(_PERIOD.fullmatch, below.cells[-self._n :]))
        ):
            cause = f"{', '.join(cells[:2])}, ... may name the columns or be a point"
            raise LineError(row.line, f"{cause}; pass --header or --no-header")
        if (
            all(cell.isdecimal() and len(cell) < 20 for cell in cells)
            and all(int(a) < int(b) for a, b in itertools.pairwise(cells))
            and not all(cell.lstrip("-").isdigit() for cell in below.cells)
        ):
            self.notices.append(
                f"line {row.line}: it is taken as a point; if it is a header, pass --header"
            )
        return False

    def _has_row_names(self, header: Row, below: list[Row]) -> bool:
        """Tell whether the header is one cell short, as R leaves it above the names of the rows."""
        rows = [row for row in below if row.cells and not row.is_comment]
        width = len(self._cells(header))
        if not rows or header.span > len(header.cells) or {row.span for row in rows} != {width + 1}:
            return False
        names = [row.cells[0] for row in rows]
        is_counting = len(rows) > 1 and names == [str(k + 1) for k in range(len(rows))]
        if len(set(names)) < len(names):
            return False
        if any(len(row.cells) > width for row in rows):
            return is_counting or all(_is_row_name(row) for row in rows)
        # Otherwise each line may only end in a delimiter.
        is_first_used = names_any(self._cells(header)[:1], self._names or ()) or width == self._n
        if is_first_used and is_counting and all(row.is_named for row in rows):
            return True
        if is_first_used and is_counting and not self._options.in_order:
            cause = "the header is a cell short, so column 1 may hold row names"
            remedy = "If it does, start the header with a delimiter. If not, pass --in-order"
            raise LineError(header.line, f"{cause}. {remedy}")
        return is_first_used and all(map(_is_row_name, rows))

    def _is_index_name(
        self, header: Row, above: list[Row], row: Row, following: Row | None = None
    ) -> bool:
        """Tell whether a row is the line that pandas puts below columns of several levels."""
        if not (following and min(self.columns) and row.cells):
            return False
        cells = self.used_cells(row)
        is_dated = bool(cells) and all(map(_PERIOD.fullmatch, cells))
        is_level = following.cells[:1] != [""] and (not row.cells[0] or len(following.cells) == 1)
        if is_dated and is_level:
            cause = "it may be a level of the header, or a point"
            raise LineError(row.line, f"{cause}. If it is no point, pass --skip {row.line}")
        upper = self.used_cells(above[-1]) if above else []
        has_levels = len(upper) == self._n and all(upper)
        has_levels |= (
            any(
                k in each
                for each in self._options.skipped
                for k in (header.line - 1, header.line + 1)
            )
            and not header.cells[0]
        )
        return has_levels and len(row.cells) <= min(self.columns)

    def _use_header(self, header: Row, above: list[Row], has_row_names: bool) -> None:
        cells, options = [""] * has_row_names + self._cells(header), self._options
        # A header of two rows has merged cells, whose text is in the upper one.
        for row in above[-1:] if above and not self._is_title(above[-1]) else ():
            cells = [
                own or upper for own, upper in itertools.zip_longest(cells, row.cells, fillvalue="")
            ]
        try:
            self.columns, self.kept, notices = choose_columns(
                cells, self._n, self._names, options.keep, options.in_order
            )
        except ValueError as error:
            raise LineError(header.line, error) from None
        self.width = len(cells)
        self.notices += [f"line {header.line}: {notice}" for notice in notices]
        for row in above:
            if any(is_like_a_number(cell, True) for cell in self.used_cells(row)):
                cause = f"it has numbers, but stands above the header in line {header.line}"
                raise LineError(row.line, f"{cause}. If it is no point, pass --skip {row.line}")

    def _pass_remarks(self, rows: list[Row], first_line: int) -> int:
        """Skip text right below the header, such as units, and return the line after it."""
        for row in rows:
            if row.is_comment:
                continue
            cells = self.used_cells(row)
            is_blank = (
                bool(cells)
                and all(cell == "-" or is_missing(cell) for cell in cells)
                and any(cells)
            )
            if self.is_gap(row) or is_blank or any(map(is_like_a_number, cells)):
                return row.line
            self.notices.append(
                f"line {row.line}: it has no number, so it is taken for units or a remark"
            )
            first_line = row.line + 1
        return first_line

    def _do_without_header(self, text: list[Row], numeric: list[Row]) -> None:
        filled = [row.cells for row in numeric]
        margin = min(
            (len(cells) - len([*itertools.dropwhile("".__eq__, cells)]) for cells in filled),
            default=0,
        )
        margin *= any(len(cells) == margin + self._n for cells in filled)
        self.columns, self.width = list(range(margin, margin + self._n)), margin + self._n
        # Points with no values count, from the last title on.
        titles = [row for row in text if row.is_comment or not self.is_gap(row)]
        if self._options.has_header is False:
            titles = [row for row in titles if row.is_comment or self._is_title(row)]
        gaps = [row for row in text if row not in titles and any(row.cells)]
        self.first_line = gaps[0].line if gaps else titles[-1].line + 1 if titles else 1
        if self._options.keep:
            raise LineError(self.first_line, "--keep names columns, but the file has no header")

    def _require_no_labels(self, rows: list[Row]) -> None:
        """Refuse a first column that counts the rows, since it is unlikely to be a variable."""
        first, *others = [*zip(*map(self.used_cells, rows), strict=False)] or [()]
        counts = [tuple(map(str, range(start, start + len(first)))) for start in (0, 1)]
        if len(first) >= FEWEST_COUNTED_ROWS and first in counts and others and first not in others:
            cause = f"column {self.columns[0] + 1} counts the rows, so it may be no variable"
            raise LineError(rows[0].line, f"{cause}. If it is one, pass --in-order")
