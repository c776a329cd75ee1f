"""A sheet of a workbook, as the text of a CSV file with a line for each of its rows."""

import csv
import warnings
from pathlib import Path
from typing import IO, Any

from gpuproj._base.extras import requiring
from gpuproj._files.numbers import is_number

with requiring("tables", "An xlsx file"):
    import openpyxl


def write_as_csv(path: Path, sheet_name: str | None, text: IO[str]) -> None:
    """A formula gives the value that the spreadsheet last saved for it."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            sheets = _filled_sheets(openpyxl.load_workbook(file, read_only=True, data_only=True))
            chosen = [sheet for sheet in sheets if sheet_name in (None, sheet.title)]
            if len(chosen) == 1:
                width = max(map(len, chosen[0].iter_rows(values_only=True, max_row=100)), default=1)
                csv.writer(text, lineterminator="\n").writerows(
                    [*map(_as_text, row), *[""] * (width - len(row))]
                    for row in chosen[0].iter_rows(values_only=True)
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


def _filled_sheets(workbook: Any) -> list[Any]:
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # some programs write wrong ones, which would hide rows
    return [
        sheet
        for sheet in workbook.worksheets
        if any(value is not None for row in sheet.iter_rows(values_only=True) for value in row)
    ]


def _as_text(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    # A number with a comma that was typed as text could mean two things, so it stays text.
    return "'" * ("," in value and is_number(value.strip())) + " ".join(value.splitlines())
