"""Workbooks. A sheet is read as the text of a CSV file, with a line for each of its rows."""

import csv
import datetime
import math
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from gpuproj._base.extras import requiring
from gpuproj._files.numbers import is_number, may_be_thousands
from gpuproj._files.table import Block, as_lists

with requiring("tables", "An xlsx file"):
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

MOST_ROWS, MOST_COLUMNS = 2**20, 2**14


def write_as_csv(path: Path, sheet_name: str | None, text: IO[str]) -> None:
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            sheets = [sheet for sheet in _sheets(file, False) if _is_filled(sheet)]
            shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
            chosen = (
                [sheet for sheet in sheets if sheet.title == sheet_name] if sheet_name else shown
            )
            if len(chosen) == 1:
                width = max(map(len, chosen[0].iter_rows(values_only=True, max_row=100)), default=1)
                csv.writer(text, lineterminator="\n").writerows(
                    [*map(_as_text, row), *[""] * (width - len(row))]
                    for row in _values(path, chosen[0])
                )
        except Exception as error:  # of the archive, of XML, or of what those hold
            if isinstance(error, MemoryError) or getattr(error, "errno", None):
                raise
            raise ValueError(
                f"{path} is cut short, damaged or not an xlsx workbook: {error}"
            ) from None
    if len(chosen) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        cause = f"has values in {titles}; choose one with --sheet" if sheets else "holds no points"
        raise ValueError(f"{path} {cause}")


def _sheets(file: IO[bytes], has_results: bool) -> list[Any]:
    sheets = openpyxl.load_workbook(file, read_only=True, data_only=has_results).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs write wrong ones, which would hide rows
    return list(sheets)


def _is_filled(sheet: Any) -> bool:
    return any(value is not None for row in sheet.iter_rows(values_only=True) for value in row)


def _values(path: Path, sheet: Any) -> Iterator[list[Any]]:
    """Yield a sheet's rows. A formula gives its saved result, and otherwise its own text."""
    with zipfile.ZipFile(path) as archive:
        books = (archive.read(each) for each in archive.namelist() if each.endswith("workbook.xml"))
        # Libraries that cannot calculate save zeros, and leave this order for the spreadsheet.
        has_stand_ins = any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)
    saved = enumerate(_saved_rows(path, sheet.title))
    for number, row in enumerate(sheet.iter_rows()):
        values = [cell.value for cell in row]
        if formulas := [k for k, cell in enumerate(row) if cell.data_type == "f"]:
            results = next(cells for at, cells in saved if at == number)
            for k in formulas:
                result = results[k].value
                is_missing = result is None and results[k].data_type != "str"
                is_stand_in = is_missing or (has_stand_ins and result == 0)
                values[k] = getattr(values[k], "text", values[k]) if is_stand_in else result
        yield values


def _saved_rows(path: Path, title: str) -> Iterator[Any]:
    with path.open("rb") as file:
        yield from next(each for each in _sheets(file, True) if each.title == title).iter_rows()


def _as_text(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    # Such a number that was typed as text could mean two things, so it stays text.
    is_doubtful = may_be_thousands(text := value.strip()) or ("," in text and is_number(text))
    return "'" * is_doubtful + " ".join(value.splitlines())


class XlsxWriter:
    """Writes a workbook. Text stays text, whatever it looks like, and NaN becomes #N/A."""

    def __init__(self, file: IO[bytes], header: Sequence[str], rows: int, columns: int) -> None:
        if rows >= MOST_ROWS or columns > MOST_COLUMNS:
            raise ValueError(
                f"a sheet cannot hold {rows} points of {columns} columns; write CSV or Parquet"
            )
        self._file, self._book = file, openpyxl.Workbook(write_only=True)
        self._sheet = self._book.create_sheet("gpuproj")
        if header:
            self._sheet.append(list(map(self._cell, header)))

    def write(self, block: Block) -> None:
        for *labels, row in zip(*as_lists(block.labels), block.points.tolist(), strict=True):
            self._sheet.append(list(map(self._cell, (*labels, *row))))

    def close(self) -> None:
        self._book.save(self._file)

    def _cell(self, value: object) -> object:
        if isinstance(value, float) and math.isnan(value):
            return "#N/A"
        is_date = isinstance(value, datetime.date) and not getattr(value, "tzinfo", None)
        if value is None or is_date or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, int) and abs(value) < 10**15:
            return value
        cell = WriteOnlyCell(self._sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        cell.data_type = "s"
        return cell
