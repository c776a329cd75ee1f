"""The tables and the launches of kernels/cuda/coupled.cu and kernels/cuda/coupled_faces.cu."""

import numpy as np

from gpuproj import _native
from gpuproj._cuda.gpu import MOST_THREADS, Gpu
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.structs import Struct

MOST_WIDTH = 64  # the coupling rows, whose dense Hessian a block factors
CELLS_A_BLOCK, CELLS_A_THREAD = 1024, 8
MOST_BLOCKS = 128  # for a point. Each reads the partial sums of all, so more would gain nothing.
MOST_ROUNDS, MOST_FACE_ROUNDS = 48, 6
STATE_ENTRIES = 3  # as in kernels/cuda/coupled.cu


class Coupling:
    """A table on a GPU. The entries are doubles of a point's scratch, forward and backward."""

    def __init__(self, gpu: Gpu, table: _native.VariableTable, rows_a_block: int) -> None:
        height, width, self._gpu = table.height, table.width, gpu
        rows, coupling_rows, variables, row_entries, column_entries = table.arrays()
        self._blocks = blocks = -(-height // rows_a_block)
        lane_bits, triangle = (width - 1).bit_length(), width * (width + 1) // 2
        warps = -(-(rows_a_block << lane_bits) // (CELLS_A_THREAD * WARP))
        threads = max(WARP << (warps - 1).bit_length(), 1 << lane_bits)
        # A point with several blocks has a GPU nearly to itself, and waits only for latency.
        self._threads = MOST_THREADS if blocks > 1 else min(threads, MOST_THREADS)
        entries = {"row_entries": row_entries, "column_entries": column_entries}
        self._struct = Struct(
            "Coupling",
            height=height,
            width=width,
            rows_a_block=rows_a_block,
            blocks=blocks,
            lane_bits=lane_bits,
            table_rows=gpu.upload(rows),
            coupling_rows=gpu.upload(coupling_rows),
            variables=gpu.upload(variables),
            **{name: gpu.upload(each) for name, each in entries.items()},
            **{f"rough_{name}": gpu.upload(each, np.float32) for name, each in entries.items()},
            rough_squares=gpu.upload(
                (column_entries**2).reshape(height, width).sum(axis=0), np.float32
            ),
        )
        common, tile = self._threads + 2 * rows_a_block, rows_a_block * (width | 1)
        self.shared_bytes = 8 * (common + 4 * width + 4 * tile + (triangle + 1) // 2)
        self._face_shared_bytes = 8 * (common + 2 * width + 2 * tile + triangle)
        parts = blocks * (2 * width + 1 + (triangle + 1) // 2)
        self.projection_entries = 2 * (STATE_ENTRIES + 3 * width + parts)
        self.face_entries = 2 * (1 + width + blocks * (3 * width + 2)) + height + blocks * triangle

    def project(self, count: int, *structs: Struct) -> None:
        self._launch("coupled", count, structs, MOST_ROUNDS, self.shared_bytes)

    def solve_faces(self, count: int, *structs: Struct) -> None:
        self._launch("coupled_faces", count, structs, MOST_FACE_ROUNDS, self._face_shared_bytes)

    def _launch(
        self, source: str, count: int, structs: tuple[Struct, ...], rounds: int, shared_bytes: int
    ) -> None:
        at_once, grid = rounds if self._blocks == 1 else 1, (count * self._blocks, self._threads)
        for first in range(0, rounds, at_once):
            arguments = self._struct, *structs, first, first + at_once
            self._gpu.launch(
                source, f"solve_{source}", *grid, *arguments, shared_bytes=shared_bytes
            )


def coupling_for(gpu: Gpu, problem: _native.Problem) -> Coupling | None:
    """Upload the matrix as a table, or return None if it is none, or too large for the blocks."""
    if not (table := _native.find_table(problem, MOST_WIDTH)):
        return None
    height, width = table.height, table.width
    rows_a_block = min(height, max(CELLS_A_BLOCK // width, -(-height // MOST_BLOCKS)))
    coupling = Coupling(gpu, table, rows_a_block)
    return coupling if coupling.shared_bytes <= gpu.shared_bytes else None
