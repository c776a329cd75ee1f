"""A sparse matrix on a GPU."""

from typing import Any

import numpy as np

from gpuproj import _native
from gpuproj._cuda.gpu import Gpu, threads_for
from gpuproj._cuda.lines import lay_out
from gpuproj._cuda.structs import Struct, table, vectors
from gpuproj._model.matrix import Matrix


def arranged(gpu: Gpu, matrix: Matrix) -> Struct:
    """Upload a matrix whose values never change, for products with it and with its transpose."""
    rows = lay_out(matrix.m, matrix.rows, matrix.columns)
    columns = lay_out(matrix.n, matrix.columns, matrix.rows)
    return Struct(
        "Arranged",
        m=matrix.m,
        n=matrix.n,
        partials=2 * max(rows.segments, columns.segments),
        rows=gpu.upload(rows.structure),
        columns=gpu.upload(columns.structure),
        row_values=gpu.upload(rows.arrange(matrix.values)),
        column_values=gpu.upload(columns.arrange(matrix.values)),
    )


class DeviceMatrix:
    """A sparse matrix on a GPU.

    A `problem` adds the blocks of connected variables, which only some kernels need.
    """

    def __init__(self, gpu: Gpu, matrix: Matrix, problem: _native.Problem | None = None) -> None:
        self._gpu, self.m, self.n, self.entries = gpu, matrix.m, matrix.n, len(matrix.values)
        self.rows = lay_out(matrix.m, matrix.rows, matrix.columns)
        self.columns = lay_out(matrix.n, matrix.columns, matrix.rows)
        self.partials = 2 * max(self.rows.segments, self.columns.segments)
        self.blocks = problem.block_count if problem else 0
        self.threads = threads_for(max(self.m, self.n))
        self.values = gpu.upload(matrix.values)
        tables = {
            "rows": self.rows.structure,
            "columns": self.columns.structure,
            "row_sources": self.rows.arrange(np.arange(self.entries)),
            "column_sources": self.columns.arrange(np.arange(self.entries)),
            "row_starts": matrix.row_starts,
            "entry_columns": matrix.columns,
        }
        if problem:
            tables["row_blocks"], tables["column_blocks"] = problem.blocks()
        self.pattern = Struct(
            "Pattern",
            **{name: getattr(self, name) for name in ("m", "n", "entries", "blocks", "partials")},
            **{name: gpu.upload(each, np.int32) for name, each in tables.items()},
        )

    @property
    def check_entries(self) -> int:
        """Count the doubles of working memory that kernels/shared/certificate.h takes."""
        return 2 * self.n + self.m + 4 * self.blocks

    def activity(self, x: Any, entries: Any = None) -> Any:
        return self._multiply(x, self.values if entries is None else entries, is_transposed=False)

    def pull(self, multipliers: Any, entries: Any = None) -> Any:
        own = self.values if entries is None else entries
        return self._multiply(multipliers, own, is_transposed=True)

    def _multiply(self, rows: Any, entries: Any, is_transposed: bool) -> Any:
        cupy, count = self._gpu.cupy, len(rows)
        products = cupy.empty((count, self.n if is_transposed else self.m))
        given = self.pattern, table(cupy, entries), table(cupy, rows), is_transposed
        memory = vectors(cupy.empty((count, self.partials))), vectors(products)
        self._gpu.launch("products", "multiply", count, self.threads, *given, *memory)
        return products
