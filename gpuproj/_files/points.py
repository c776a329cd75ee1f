"""Tables of points, read and written a block at a time."""

import array
import contextlib
import csv
import io
import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.arrays import require_real
from gpuproj._files import npy
from gpuproj._files.csv_points import CsvPoints
from gpuproj._files.names import as_text_cell
from gpuproj._files.text import suffix_of

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


class PointFile:
    """Binary points. Plain reads, unlike a mapping, keep the process small."""

    def __init__(self, file: IO[bytes], header: npy.Header, notices: Sequence[str] = ()) -> None:
        self._file, self._header, self._start = file, header, file.tell()
        self.shape, self.dtype, self.notices = header.shape[:-1], header.dtype, notices
        self.count = math.prod(self.shape)

    def read(self, first: int, end: int) -> NDArray[Any]:
        shape, is_fortran, dtype = self._header
        if is_fortran and len(shape) > 1:
            mapped = np.memmap(self._file, dtype, "r", self._start, shape, "F")
            return np.array(mapped[np.unravel_index(np.arange(first, end), self.shape)])
        self._file.seek(self._start + first * shape[-1] * dtype.itemsize)
        data = self._file.read((end - first) * shape[-1] * dtype.itemsize)
        return np.frombuffer(data, dtype).reshape(end - first, shape[-1])


@contextlib.contextmanager
def open_points(
    path: Path, n: int, names: Sequence[str] | None, scratch: Path, **csv_options: Any
) -> Iterator[PointFile]:
    """A CSV is first converted in `scratch`, so that its faults show before any work is done."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    with path.open("rb") as file:
        magic = file.read(len(npy.MAGIC))
        if magic.startswith(b"PK\x03\x04"):
            raise ValueError(f"{path} is an archive or a workbook; save the points as .npy or CSV")
        if magic == npy.MAGIC or suffix_of(path) == ".npy":
            file.seek(0)
            header = npy.read_header(file, str(path), os.fstat(file.fileno()).st_size)
            require_real(str(path), header.dtype)
            if header.shape[-1:] != (n,):
                raise ValueError(
                    f"{path} has shape {header.shape}, but the model has {n} variables"
                )
            yield PointFile(file, header)
            return
    table, count = CsvPoints(path, n, names, **csv_options), 0
    with tempfile.TemporaryFile(dir=scratch) as binary:
        for point in table:
            binary.write(array.array("d", point))
            count += 1
        if not count:
            raise ValueError(f"{path} holds no points")
        binary.seek(0)
        yield PointFile(binary, npy.Header((count, n), False, np.dtype(float)), table.notices)


def require_table_format(path: Path) -> None:
    if path.suffix.lower() not in (".npy", *_DELIMITERS):
        raise ValueError(f"cannot tell the format of {path}: end its name in .npy, .csv or .tsv")


class TableWriter:
    """Writes an array of `shape` as .npy, or as CSV with one row a point under `names`."""

    def __init__(
        self, file: IO[bytes], path: Path, shape: tuple[int, ...], dtype: Any, names: Sequence[str]
    ) -> None:
        self._file, self._delimiter = file, _DELIMITERS.get(path.suffix.lower())
        self.is_text = self._delimiter is not None
        if self._delimiter is None:
            description = np.lib.format.dtype_to_descr(np.dtype(dtype))
            header = {"descr": description, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        elif names:
            text = io.StringIO()
            writer = csv.writer(text, delimiter=self._delimiter, lineterminator="\n")
            writer.writerow(map(as_text_cell, names))
            # Without the mark, spreadsheets take UTF-8 for a legacy code page.
            file.write(
                text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")
            )

    def write(self, block: NDArray[Any]) -> None:
        if self._delimiter is None:
            self._file.write(block.tobytes())
            return
        for row in block if block.ndim == 2 else block[:, None]:
            self._file.write((self._delimiter.join(map(str, row.tolist())) + "\n").encode())
