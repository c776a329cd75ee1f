"""The driver of kernels/cuda/streaming.cu."""

from collections.abc import Iterator

import numpy as np

from gpuproj._cuda.gpu import MOST_THREADS, Gpu, Launch
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.matrix import DeviceMatrix
from gpuproj._cuda.rounds import LEFT_SPARSA, Rounds
from gpuproj._cuda.structs import Struct

ROUND_STEPS = 16
MOST_BLOCKS = 4096  # several for each multiprocessor of the largest GPUs
TOTALS = 11  # as in kernels/cuda/sparsa_passes.cuh


class Streaming:
    """SpaRSA in global memory, in tiles for `capacity` points of `point_entries` values each."""

    def __init__(self, gpu: Gpu, matrix: DeviceMatrix, point_entries: int, capacity: int) -> None:
        self._gpu, self._matrix, empty = gpu, matrix, gpu.empty
        tiles = -(-capacity // WARP)
        blocks = min(max(MOST_BLOCKS, tiles), tiles * self._blocks_a_tile(1))
        self._memory = {
            "slots": tiles * WARP,
            "point_entries": point_entries,
            "memory": empty(tiles * WARP * point_entries),
            "totals": empty(2 * blocks * TOTALS * WARP),
            "slot_points": empty(tiles * WARP, np.int32),
            "verdicts": empty(tiles * WARP, np.int32),
        }

    def iterate(
        self,
        rounds: Rounds,
        real: str,
        sparsa: Struct,
        points: Struct,
        is_new_phase: bool,
        planned_steps: int | None,
    ) -> Iterator[None]:
        """Run SpaRSA. Without planned steps, pack the live points anew whenever half are idle."""
        gpu, live = self._gpu, points.fields["count"]
        planned = None if planned_steps is None else -(-planned_steps // ROUND_STEPS)
        while live and not rounds.stop.requested():
            count = -(-live // WARP)
            tiles = Struct("Tiles", blocks=self._blocks_a_tile(count), **self._memory)
            grid, arguments = (tiles.fields["blocks"], count), (sparsa, points, tiles)
            load = Launch("streaming", "load", grid, MOST_THREADS, arguments, real)
            listing = points, tiles, is_new_phase
            gpu.run(load._replace(function="list_live", grid=(1,), arguments=listing))
            gpu.run(load)
            graph = gpu.graph_of(self._step(load), ROUND_STEPS)
            live = yield from rounds.repeat(
                lambda _, graph=graph: graph.launch(gpu.stream()),  # type: ignore[misc]
                planned,
                points,
                LEFT_SPARSA,
                enough=count // 2 * WARP,
            )
            gpu.run(load._replace(function="unload"))
            is_new_phase = False

    def _step(self, like: Launch) -> list[Launch]:
        functions = [
            *["sum_column_segments"] * bool(self._matrix.columns.segments),
            "step_columns",
            *["sum_row_segments"] * bool(self._matrix.rows.segments),
            "step_rows",
        ]
        judge = like._replace(function="step_judge", grid=(1, like.grid[1]))
        passes = [like._replace(function=function) for function in functions]
        return [*passes, judge, like._replace(function="step_prox")]

    def _blocks_a_tile(self, tiles: int) -> int:
        lines = max(self._matrix.m, self._matrix.n)
        return max(1, min(lines // 64, MOST_BLOCKS // tiles, 256))
