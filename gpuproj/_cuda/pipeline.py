"""The device stage: a thread that keeps three streams busy, and queues what is left for the CPU.

While chunk k iterates, chunk k - 1 is collected and chunk k + 1 goes up.
"""

import importlib
import queue
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuproj._call.answers import Answers
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._call.stats import Span, Stage
from gpuproj._call.status import Status
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.problem import DeviceProblem
from gpuproj._cuda.solver import ChunkSolver
from gpuproj._cuda.transfers import DeviceTransfers, HostTransfers, Transfers

CHUNK_VALUES = 2**23  # enough to fill a GPU, and few enough that a launch ends soon
MOST_POINTS = 2**20  # a grid has at most 65,535 tiles
FEWEST_CHUNKS = 4  # for the transfers to hide behind, where the batch is large enough
QUEUED_CHUNKS = 2
POLL_SECONDS = 0.05
NEARLY_SOLVED = 1e-5  # an error below which the device's multipliers beat a neighbour's


class Interval(NamedTuple):
    name: str
    start: Any
    end: Any


class DeviceSource:
    """A `Source` for the scheduler. Use it in a `with` block, whose end drains the device."""

    def __init__(
        self,
        problem: DeviceProblem,
        batch: Batch,
        answers: Answers,
        call: Call,
        advance: Callable[[int], None],
    ) -> None:
        self._problem, self._batch, self._answers = problem, batch, answers
        self._call, self._advance, self._cuda = call, advance, problem.cupy.cuda
        self._queue: queue.Queue[Chunk | BaseException | None] = queue.Queue(QUEUED_CHUNKS)
        self._abandoned = threading.Event()
        self._rest: Chunk | None = None
        self._has_ended = False
        self._thread = threading.Thread(target=self._drive, name="gpuproj device")

    def __enter__(self) -> "DeviceSource":
        with self._cuda.Device(self._problem.device):
            self._allocate()
            self._upload, self._compute, self._download = (
                self._cuda.Stream(non_blocking=True) for _ in range(3)
            )
            # The caller's stream has produced the input, and owns the memory just allocated.
            self._origin = self._mark(self._cuda.get_current_stream())
            self._origin_time = self._call.timeline.now()
            for stream in (self._upload, self._compute, self._download):
                stream.wait_event(self._origin)
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None:
            self._call.stop.cancel()
        self._abandoned.set()
        self._thread.join()

    def has_more(self) -> bool:
        while self._rest is None and not self._has_ended:
            item = self._queue.get()
            if isinstance(item, BaseException):
                raise item
            self._rest, self._has_ended = item, item is None
        return self._rest is not None

    def take(self, most: int) -> Chunk | None:
        self.has_more()
        chunk, self._rest = self._rest, None
        if chunk is None or len(chunk.y) <= most:
            return chunk
        self._rest = chunk.select(slice(most, len(chunk.y)))
        return chunk.select(slice(0, most))

    def _allocate(self) -> None:
        """As many points a chunk as half of the free memory holds, and fewer if that fails."""
        problem, batch, cupy = self._problem, self._batch, self._problem.cupy
        pinned_empty = importlib.import_module("cupyx").empty_pinned
        free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
        per_point = ChunkSolver.bytes_per_point(problem) + Transfers.bytes_per_point(batch)
        ample = CHUNK_VALUES // (batch.m + batch.n)
        share = (
            batch.count if batch.is_on_device else max(-(-batch.count // FEWEST_CHUNKS), ample // 8)
        )
        wanted = max(min(ample, share), WARP)
        capacity = max(1, min(batch.count, MOST_POINTS, wanted, free // 2 // per_point))
        kind = DeviceTransfers if batch.is_on_device else HostTransfers
        while True:
            try:
                self._solver = ChunkSolver(problem, pinned_empty, capacity, self._call)
                self._transfers = kind(problem, pinned_empty, batch, self._answers, capacity)
                self._capacity = capacity
                return
            except (MemoryError, cupy.cuda.runtime.CUDARuntimeError) as error:
                if not isinstance(error, MemoryError) and "MemoryAllocation" not in str(error):
                    raise
            self.__dict__.pop("_solver", None)
            if capacity == 1:
                raise MemoryError(
                    f"the GPU lacks the {per_point / 1e6:.3g} MB that one point needs; "
                    "free some of its memory, or use device='cpu'"
                )
            cupy.get_default_memory_pool().free_all_blocks()
            capacity //= 2

    def _mark(self, stream: Any) -> Any:
        # An event that spins would take a core from the finisher.
        return stream.record(self._cuda.Event(block=True))

    def _drive(self) -> None:
        ending = None
        try:
            with self._cuda.Device(self._problem.device):
                try:
                    self._run_chunks()
                finally:
                    # The buffers must outlive whatever is still queued.
                    for stream in (self._upload, self._compute, self._download):
                        stream.synchronize()
        except BaseException as error:
            self._call.stop.cancel()
            ending = error
        self._offer(ending)

    def _run_chunks(self) -> None:
        count, size = self._batch.count, self._capacity
        places = [slice(first, min(first + size, count)) for first in range(0, count, size)]
        sent, earlier = self._send(0, places[0]), None
        for k, where in enumerate(places):
            (given, upload), turn = sent, k % 2
            self._compute.wait_event(upload.end)
            with self._compute:
                start = self._mark(self._compute)
                launches = self._solver.solve(given, self._transfers.outputs[turn])
                next(launches)
                # Collecting chunk k - 1 also frees the buffers that chunk k + 1 will use.
                if earlier:
                    self._collect(*earlier)
                if k + 1 < len(places):
                    sent = self._send(1 - turn, places[k + 1])
                for _ in launches:
                    pass
            iteration = Interval("device", start, self._mark(self._compute))
            self._download.wait_event(iteration.end)
            start = self._mark(self._download)
            self._transfers.fetch(turn, where, given, self._download)
            download = Interval("download", start, self._mark(self._download))
            earlier = turn, where, (upload, iteration, download)
            if self._abandoned.is_set():
                return
        assert earlier
        self._collect(*earlier)

    def _send(self, turn: int, where: slice) -> tuple[dict[str, Any], Interval]:
        start = self._mark(self._upload)
        given = self._transfers.send(turn, where, self._upload)
        return given, Interval("upload", start, self._mark(self._upload))

    def _collect(self, turn: int, where: slice, intervals: tuple[Interval, ...]) -> None:
        intervals[-1].end.synchronize()
        answers = self._answers
        status, steps, error = self._transfers.collect(turn, where)
        answers.status[where], answers.counters[where, 0] = status, steps
        answers.stages[where] = np.where(status == Status.SOLVED, Stage.DEVICE, Stage.NONE)
        for name, *events in intervals:
            start, end = (1e-3 * self._cuda.get_elapsed_time(self._origin, e) for e in events)
            span = Span(name, f"{name} stream", self._origin_time + start, self._origin_time + end)
            self._call.timeline.spans.append(span)

        points = np.flatnonzero(status == Status.TIME_LIMIT)
        if self._call.stop.requested():
            points = points[:0]
        self._advance(len(status) - len(points))
        if len(points):
            with self._download:
                chunk = self._transfers.unfinished(turn, where, points)
            is_close = np.median(error[points]) < NEARLY_SOLVED
            chunk.is_warm = bool(is_close) or "warm_start" in self._batch.given
            self._offer(chunk)

    def _offer(self, item: Chunk | BaseException | None) -> None:
        while not self._abandoned.is_set():
            try:
                return self._queue.put(item, timeout=POLL_SECONDS)
            except queue.Full:
                continue
