"""A batch that is on the host, through three streams.

While chunk k iterates, chunk k - 1 is collected and chunk k + 1 goes up.
"""

from typing import Any, NamedTuple

from gpuproj._call.batch import Chunk
from gpuproj._call.stats import Span
from gpuproj._cuda.gpu import OnStream
from gpuproj._cuda.leftovers import Chunks, Job, in_background
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.solver import Solver, fit_in_memory, slices
from gpuproj._cuda.staging import Staging

FEWEST_CHUNKS = 4  # for the transfers to hide behind, where the batch is large enough


class Interval(NamedTuple):
    name: str
    start: Any
    end: Any


class Pipeline:
    def __init__(self, solver: Solver, job: Job) -> None:
        self._solver, self._job, self._gpu, batch = solver, job, solver.gpu, job.batch
        self._streams, self._staging = self._gpu.streams, Staging(self._gpu, batch)
        ample = solver.ample_points(batch)
        share = max(-(-batch.count // FEWEST_CHUNKS), ample // 8)
        wanted = min(batch.count, max(min(ample, share), WARP))
        point_bytes = solver.point_bytes + self._staging.point_bytes
        self._places = slices(
            batch.count, fit_in_memory(self._gpu, wanted, point_bytes, self._allocate)
        )
        # The caller's stream owns the memory just allocated.
        self._origin, self._origin_time = self._mark(self._gpu.stream()), job.call.timeline.now()

    def chunks(self) -> Chunks:
        is_short = len(self._places) == 1
        return self._drained() if is_short else in_background(self._drained(), self._job.call.stop)

    def _allocate(self, capacity: int) -> None:
        self._solver.allocate(capacity)
        self._staging.allocate(capacity)

    def _mark(self, stream: Any) -> Any:
        # An event that spins would take a core from the finisher.
        return stream.record(self._gpu.cupy.cuda.Event(block=True))

    def _drained(self) -> Chunks:
        with self._gpu.current():
            try:
                for stream in self._streams:
                    stream.wait_event(self._origin)
                yield from self._run_chunks()
            finally:
                # The buffers must outlive whatever is still queued.
                for stream in self._streams:
                    stream.synchronize()

    def _run_chunks(self) -> Chunks:
        solver, staging, (_, compute, download) = self._solver, self._staging, self._streams
        sent, earlier = self._send(0, self._places[0]), None
        for k, where in enumerate(self._places):
            (parts, upload), turn, left = sent, k % 2, None
            compute.wait_event(upload.end)
            with OnStream(self._gpu, compute):
                start, results = (
                    self._mark(compute),
                    staging.outputs[turn].struct(self._job.call.tol),
                )
                launches = solver.solve(solver.model.given(parts), results)
                next(launches)
                # Collecting chunk k - 1 also frees the buffers that chunk k + 1 will use.
                if earlier:
                    left = self._collect(*earlier)
                if k + 1 < len(self._places):
                    sent = self._send(1 - turn, self._places[k + 1])
                yield left
                for _ in launches:
                    pass
            iteration = Interval("device", start, self._mark(compute))
            download.wait_event(iteration.end)
            start = self._mark(download)
            staging.fetch(turn, where.stop - where.start, download)
            fetched = Interval("download", start, self._mark(download))
            earlier = turn, where, (upload, iteration, fetched)
        assert earlier
        yield self._collect(*earlier)

    def _send(self, turn: int, where: slice) -> tuple[dict[str, Any], Interval]:
        stream = self._streams.upload
        start, parts = self._mark(stream), self._staging.send(turn, where, stream)
        return parts, Interval("upload", start, self._mark(stream))

    def _collect(self, turn: int, where: slice, intervals: tuple[Interval, ...]) -> Chunk | None:
        intervals[-1].end.synchronize()
        answers, elapsed = self._job.answers, self._gpu.cupy.cuda.get_elapsed_time
        found = self._staging.staged_outputs[turn].part(slice(0, where.stop - where.start))
        answers.x[where], answers.multipliers[where], answers.error[where] = found[:3]
        for name, *events in intervals:
            start, end = (self._origin_time + 1e-3 * elapsed(self._origin, each) for each in events)
            self._job.call.timeline.spans.append(Span(name, f"{name} stream", start, end))
        factorizes = self._solver.factorizes
        return self._job.settle(where, found.reports, factorizes, found.multipliers.__getitem__)
