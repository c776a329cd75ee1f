"""The launches that take one chunk from its points to certified answers, on the current stream."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuproj._call.call import Call
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.problem import DTYPES, DeviceProblem
from gpuproj._model.bounds import Bounds

THREADS = 256
STATE_DOUBLES, TOTALS = 16, 10  # as in kernels/cuda
SHARED_BYTES = 47 * 1024  # what every GPU gives a block, less the kernel's own variables
MOST_BLOCKS = 4096  # several for each multiprocessor of the largest GPUs

# The steps on the device that cost as much as handing a point to the CPU. It is an estimate: a
# few hundred passes over A for the finisher, and a device ten times as fast as the CPU's lanes.
BUDGET = 2000.0
OPENING_TOLERANCE = 1e-5  # about the best that float32 reaches
ROUND_STEPS = 16  # between looks at the number of live points


class Outputs(NamedTuple):
    x: Any
    multipliers: Any
    error: Any
    status: Any
    steps: Any

    @classmethod
    def allocate(cls, empty: Any, count: int, m: int, n: int) -> "Outputs":
        doubles = (empty(shape, np.float64) for shape in ((count, n), (count, m), (count,)))
        return cls(*doubles, empty((count,), np.int8), empty((count,), np.int32))  # type: ignore[call-arg]


def is_resident(problem: DeviceProblem, real: str) -> bool:
    return problem.point_entries * np.dtype(DTYPES[real]).itemsize <= SHARED_BYTES


class ChunkSolver:
    """Holds the working memory for chunks of up to `capacity` points."""

    def __init__(
        self, problem: DeviceProblem, pinned_empty: Any, capacity: int, call: Call
    ) -> None:
        self._problem, self._call, empty = problem, call, problem.cupy.empty
        self._size, self._progress = empty((capacity, 2), np.float64), empty(capacity, np.int32)
        self._multipliers = empty((capacity, problem.m), np.float64)
        self._scratch = empty((capacity, problem.certificate_entries), np.float64)
        longest = max(problem.m, problem.n)
        self._threads = int(np.clip(-(-longest // (2 * WARP)) * WARP, WARP, THREADS))
        if not is_resident(problem, "double"):
            self._slots = -(-capacity // WARP) * WARP
            tiles = self._slots // WARP
            self._memory = empty(self._slots * problem.point_entries, np.float64)
            blocks = min(max(MOST_BLOCKS, tiles), tiles * self._blocks_per_tile(1))
            self._totals = empty(2 * blocks * TOTALS * WARP, np.float64)
            self._slot_points, self._verdicts = (empty(self._slots, np.int32) for _ in range(2))
            self._states = empty(capacity * STATE_DOUBLES, np.float64)
            self._tickets = problem.cupy.zeros(tiles, np.int32)
            self._live = empty(1, np.int32)
            self._seen_live = [pinned_empty((1,), np.int32) for _ in range(2)]

    @staticmethod
    def bytes_per_point(problem: DeviceProblem) -> int:
        streaming = 0 if is_resident(problem, "double") else problem.point_entries + 64
        return 8 * (problem.m + problem.certificate_entries + streaming + 3)

    def solve(self, given: Mapping[str, Any], out: Outputs) -> Iterator[None]:
        """Yields whenever the device has work queued, and the host would be free for other work.

        `given` has "Y", and any bounds and "warm_start", as contiguous float64 on the device.
        """
        problem, count = self._problem, len(given["Y"])
        sides = [given.get(name, problem.bounds[name]) for name in Bounds._fields]
        chunk = (
            *(np.int32(problem.m), np.int32(problem.n), given["Y"]),
            *(
                part
                for side in sides
                for part in (side, np.int32(side.shape[-1] * (side.ndim - 1)))
            ),
            *(*problem.scales, self._size, self._multipliers, self._progress, out.steps),
        )
        by_point = (count,), (self._threads,)
        start = given.get("warm_start", self._multipliers), np.int32("warm_start" in given)
        problem.kernel("answers", "double", "admit")(
            *by_point, (*chunk, *start, problem.row_factors)
        )

        for real in problem.phases:
            # A good start is better than float32 could leave it.
            if self._call.stop.requested() or (real == "float" and "warm_start" in given):
                continue
            least = OPENING_TOLERANCE if real == "float" else 0
            rules = np.float64(max(self._call.aim * self._call.tol, least)), np.float64(BUDGET)
            if is_resident(problem, real):
                arguments = *chunk, *problem.matrix[real], problem.row_weights[real], *rules
                shared = problem.point_entries * np.dtype(DTYPES[real]).itemsize
                iterate = problem.kernel("resident", real, "iterate_resident")
                iterate(*by_point, arguments, shared_mem=shared)
            else:
                yield from self._stream(real, chunk, count, rules)

        weights = problem.row_factors, problem.to_unit, problem.inverse_weights
        blocks = *problem.blocks, np.int32(problem.block_count)
        scratch = *blocks, self._scratch, np.int64(problem.certificate_entries)
        problem.kernel("answers", "double", "certify")(
            *by_point,
            (
                *chunk,
                *problem.given_matrix,
                *weights,
                *scratch,
                np.float64(self._call.tol),
                *out[:4],
            ),
        )
        yield

    def _blocks_per_tile(self, tiles: int) -> int:
        lines = max(self._problem.m, self._problem.n)
        return max(1, min(lines // 64, MOST_BLOCKS // tiles, 256))

    def _stream(self, real: str, chunk: tuple[Any, ...], count: int, rules: Any) -> Iterator[None]:
        """Rounds of steps. The live count is read one round late, so the queue never drains."""
        problem, cuda = self._problem, self._problem.cupy.cuda
        stream, totals = cuda.get_current_stream(), self._totals.view(DTYPES[real])
        rows, columns = problem.matrix[real][:2], problem.matrix[real][2:]
        memory = self._memory.view(DTYPES[real]), np.int64(problem.point_entries)
        common = *chunk, *memory, self._slot_points, self._verdicts, self._states
        judging = problem.row_weights[real], totals, self._tickets, self._live, *rules
        step = [
            *[("sum_segments", (*columns, np.int32(0)))] * bool(problem.column_segments),
            ("step_columns", (*columns, totals)),
            *[("sum_segments", (*rows, np.int32(1)))] * bool(problem.row_segments),
            ("step_rows", (*rows, *judging)),
            ("step_prox", ()),
        ]

        def launch(function: str, tiles: int, arguments: tuple[Any, ...] = ()) -> None:
            grid = self._blocks_per_tile(tiles), tiles
            problem.kernel("streaming", real, function)(grid, (THREADS,), (*common, *arguments))

        live, is_new_phase = count, True
        while live and (is_new_phase or not self._call.stop.requested()):
            tiles = -(-live // WARP)
            listing = np.int32(is_new_phase), np.int32(self._slots), self._slot_points, self._live
            problem.kernel("streaming", real, "list_live")(
                (1,), (THREADS,), (np.int32(count), self._progress, *listing)
            )
            launch("load", tiles, rules)
            earlier, is_new_phase = None, False
            while live and -(-live // WARP) > tiles // 2:
                for function, arguments in step * ROUND_STEPS:
                    launch(function, tiles, arguments)
                self._seen_live.reverse()
                self._live.get(stream=stream, out=self._seen_live[0], blocking=False)
                event = stream.record(cuda.Event(block=True, disable_timing=True))
                yield
                if earlier is not None:
                    earlier.synchronize()
                    live = int(self._seen_live[1][0])
                earlier = event
                if self._call.stop.requested():
                    break
            launch("unload", tiles)
