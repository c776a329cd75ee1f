"""Tables of answers, written a block at a time."""

import contextlib
import csv
import importlib
import io
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpuproj._files.names import as_kept_cell, as_text_cell
from gpuproj._files.table import Block, as_lists

FORMATS = ".npy, .csv, .tsv, .xlsx or .parquet"
_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def require_table_format(path: Path) -> None:
    if (suffix := path.suffix.lower()) in (".parquet", ".xlsx"):
        importlib.import_module(f"gpuproj._files{suffix}")
    elif suffix not in (".npy", *_DELIMITERS):
        raise ValueError(f"cannot tell the format of {path}: end its name in {FORMATS}")


def holds_text(path: Path) -> bool:
    return path.suffix.lower() != ".npy"


@contextlib.contextmanager
def table_writer(
    file: IO[bytes],
    path: Path,
    shape: tuple[int, ...],
    dtype: Any,
    names: Sequence[str],
    kept: Sequence[str] = (),
) -> Iterator[Callable[[Block], object]]:
    """Make a writer of an array of `shape`: as .npy, or a row a point under `kept` and `names`."""
    suffix = path.suffix.lower()
    if not names and (kept or suffix == ".parquet"):
        names = list(map(str, range(shape[-1])))
    if suffix == ".npy":
        description = np.lib.format.dtype_to_descr(np.dtype(dtype))
        np.lib.format.write_array_header_1_0(
            file, {"descr": description, "fortran_order": False, "shape": shape}
        )
        yield lambda block: file.write(block.points.tobytes())
    elif suffix == ".parquet":
        from gpuproj._files.parquet import ParquetWriter

        with contextlib.closing(ParquetWriter(file, [*kept, *names], dtype)) as writer:
            yield writer.write
    elif suffix == ".xlsx":
        from gpuproj._files.xlsx import XlsxWriter

        width = len(names) or shape[-1]
        sizes = math.prod(shape) // max(width, 1), len(kept) + width
        with contextlib.closing(XlsxWriter(file, [*kept, *names], *sizes)) as sheet:
            yield sheet.write
    else:
        yield _text_writer(file, _DELIMITERS[suffix], list(map(as_text_cell, (*kept, *names))))


def _text_writer(file: IO[bytes], delimiter: str, header: Sequence[str]) -> Callable[[Block], None]:
    def line(cells: Sequence[object]) -> str:
        csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerow(cells)
        return text.getvalue()

    def write(block: Block) -> None:
        labels = [list(map(as_kept_cell, each)) for each in as_lists(block.labels)]
        for k, row in enumerate(block.points):
            before = line([*(column[k] for column in labels), ""])[:-1] if labels else ""
            file.write((before + delimiter.join(map(str, row.tolist())) + "\n").encode())

    if header:
        # Without the mark, spreadsheets take UTF-8 for a legacy code page.
        file.write(line(header).encode("ascii" if line(header).isascii() else "utf-8-sig"))
    return write
