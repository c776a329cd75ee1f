"""The choice of reader for a file of points, which are then read a block at a time."""

import contextlib
import itertools
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.arrays import require_real
from gpuproj._files import npy
from gpuproj._files.csv_layout import find_delimiter, opening_rows
from gpuproj._files.csv_points import CsvPoints
from gpuproj._files.csv_rows import Rows, without_lines
from gpuproj._files.csv_turned import turned_text
from gpuproj._files.draft import LineError
from gpuproj._files.table import Block, Options, Table
from gpuproj._files.text import open_bytes, read_blocks, suffix_of

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


@contextlib.contextmanager
def open_points(
    path: Path,
    n: int,
    names: Sequence[str] | None,
    scratch: Path,
    options: Options,
    sheet: str | None = None,
) -> Iterator[Table]:
    """Open a file of points.

    Text is first converted in `scratch`, so that its faults show before any work is done.
    """
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    with open_bytes(path) as file:
        magic, suffix = file.read(len(npy.MAGIC)), suffix_of(path)
    if options.skipped and (magic == npy.MAGIC or magic.startswith(b"PAR1")):
        raise ValueError(f"--skip gives lines, but {path} has none")
    with contextlib.ExitStack() as stack:

        def temporary() -> IO[bytes]:
            return stack.enter_context(tempfile.TemporaryFile(dir=scratch))

        if magic == npy.MAGIC or suffix == ".npy":
            if options.keep:
                raise ValueError(f"--keep names columns, but {path} is a plain array")
            yield _read_npy(path, n, stack.enter_context(path.open("rb")), temporary())
        elif magic.startswith(b"PAR1") or suffix == ".parquet":
            from gpuproj._files.parquet import read_parquet

            yield read_parquet(path, n, names, options)
        elif magic.startswith(_OLD_WORKBOOK) or suffix in (".npz", ".zip", ".ods"):
            raise ValueError(
                f"{path} is an archive or a workbook; save the points as .npy, CSV or xlsx"
            )
        else:
            text = path
            if magic.startswith(b"PK\x03\x04") or suffix == ".xlsx":
                from gpuproj._files.xlsx import write_as_csv

                # Only its open descriptor names it, so that nothing can be left behind.
                text = Path(f"/proc/self/fd/{temporary().fileno()}")
                with text.open("w", encoding="utf-8") as copy:
                    write_as_csv(path, sheet, copy)
                options = options._replace(decimal=".", delimiter=",")
            yield _read_text(text, str(path), n, names, options, (temporary(), temporary()))


def _read_text(
    text: Path,
    place: str,
    n: int,
    names: Sequence[str] | None,
    options: Options,
    spares: tuple[IO[bytes], IO[bytes]],
) -> Table:
    turned = None

    def blocks() -> Iterable[str]:
        return [turned] if turned else without_lines(read_blocks(text), options.skipped)

    try:
        delimiter = options.delimiter or find_delimiter(blocks, n, names or (), options.decimal)
        opening = opening_rows(Rows(blocks(), delimiter))
        if turned := turned_text(blocks, delimiter, opening, n, names or ()):
            place, options = f"{place} with its columns as lines", options._replace(has_header=None)
        points = CsvPoints(blocks, n, names, options._replace(delimiter=delimiter))
        return _convert(points, place, n, *spares)
    except LineError as error:
        raise ValueError(f"{place}, {error}") from None


def _convert(points: CsvPoints, path: str, n: int, binary: IO[bytes], labels: IO[bytes]) -> Table:
    count = 0
    for block in points:
        binary.write(block.points.data)
        labels.writelines(
            json.dumps(row).encode() + b"\n" for row in zip(*block.labels, strict=True)
        )
        count += len(block.points)
    if not count:
        raise ValueError(f"{path} holds no points")
    binary.seek(0)
    labels.seek(0)
    values = _array_table(binary, npy.Header((count, n), False, np.dtype(float)))

    def blocks(size: int) -> Iterator[Block]:
        for block in values.blocks(size):
            rows = map(json.loads, itertools.islice(labels, len(block.points)))
            yield Block(block.points, list(map(list, zip(*rows, strict=True))))

    return values._replace(blocks=blocks, notices=[f"{path}, {each}" for each in points.notices])


def _read_npy(path: Path, n: int, file: IO[bytes], spare: IO[bytes]) -> Table:
    if file.read(len(npy.MAGIC)) != npy.MAGIC:
        with open_bytes(path) as packed:
            shutil.copyfileobj(packed, file := spare)
        file.flush()
    file.seek(0)
    header = npy.read_header(file, str(path), os.fstat(file.fileno()).st_size)
    require_real(str(path), header.dtype)
    if header.shape[-1:] != (n,):
        raise ValueError(f"{path} has shape {header.shape}, but the model has {n} variables")
    return _array_table(file, header)


def _array_table(file: IO[bytes], header: npy.Header) -> Table:
    (shape, is_fortran, dtype), start = header, file.tell()
    count, row_bytes = math.prod(shape[:-1]), shape[-1] * dtype.itemsize

    def read(first: int, end: int) -> NDArray[Any]:
        """Read some points. Plain reads, unlike a mapping, keep the process small."""
        if is_fortran and len(shape) > 1:
            mapped = np.memmap(file, dtype, "r", start, shape, "F")
            return np.array(mapped[np.unravel_index(np.arange(first, end), shape[:-1])])
        file.seek(start + first * row_bytes)
        return np.frombuffer(file.read((end - first) * row_bytes), dtype).reshape(-1, shape[-1])

    def blocks(size: int) -> Iterator[Block]:
        return (Block(read(first, min(first + size, count))) for first in range(0, count, size))

    return Table(shape[:-1], dtype, blocks)
