"""Parquet files, through Arrow."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpuproj._base.extras import requiring
from gpuproj._files.names import choose_columns
from gpuproj._files.table import Block, Options, Table

with requiring("tables", "Parquet"):
    import pyarrow as pa
    import pyarrow.parquet as pq


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise ValueError(f"{path} is cut short, damaged or not a Parquet file: {error}") from None


def read_parquet(path: Path, n: int, names: Sequence[str] | None, options: Options) -> Table:
    """Read the points of a Parquet file. A null is NaN, which is how pandas stores that."""
    with _blaming(path):
        file = pq.ParquetFile(path, pre_buffer=False)
        schema = file.schema_arrow
    keep = options.keep
    index = (schema.pandas_metadata or {}).get("index_columns", ())
    header = [name for name in schema.names if name not in index or name in (*keep, *(names or ()))]
    try:
        columns, kept, notices = choose_columns(header, n, names, keep, options.in_order)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    wanted = [header[k] for k in (*columns, *kept)]
    if len(set(header)) < len(header):
        raise ValueError(f"{path} has two columns of one name")
    kinds = [schema.field(name).type for name in wanted[:n]]
    for name, kind in zip(wanted, kinds, strict=False):
        if not (
            pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
        ):
            raise ValueError(f"{path}: the column {name!r} holds {kind}, not numbers")
    real = pa.float32() if set(kinds) == {pa.float32()} else pa.float64()

    def blocks(size: int) -> Iterator[Block]:
        with _blaming(path):
            for batch in file.iter_batches(size, columns=wanted, use_threads=False):
                arrays = [batch[name] for name in wanted]
                values = (
                    each.cast(real, safe=False).to_numpy(zero_copy_only=False)
                    for each in arrays[:n]
                )
                yield Block(np.column_stack(list(values)), arrays[n:])

    dtype = np.dtype(np.float32 if real == pa.float32() else float)
    return Table((file.metadata.num_rows,), dtype, blocks, [f"{path}: {each}" for each in notices])


class ParquetWriter:
    def __init__(self, file: IO[bytes], names: Sequence[str], dtype: Any) -> None:
        self._file, self._names, self._dtype = file, list(names), dtype
        self._writer: Any = None

    def write(self, block: Block) -> None:
        table = pa.table([*block.labels, *np.ascontiguousarray(block.points.T)], self._names)
        self._writer = self._writer or pq.ParquetWriter(
            self._file, table.schema, use_dictionary=False
        )
        self._writer.write_table(table)

    def close(self) -> None:
        if not self._writer:
            self.write(Block(np.empty((0, len(self._names)), self._dtype)))
        self._writer.close()
