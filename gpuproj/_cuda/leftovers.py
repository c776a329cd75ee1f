"""The way of unfinished points from the device to the CPU's scheduler."""

import contextlib
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Floats, Indices
from gpuproj._call.answers import Answers
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._call.stats import Stage
from gpuproj._call.status import Status
from gpuproj._cuda.model import DISTANCE, SPARSA_STEPS, STATUS, STEPS, UNFINISHED

NEAR = 1e-5  # an error at which a point's multipliers beat a neighbour's, as a start
QUEUED_CHUNKS = 2
POLL_SECONDS = 0.05

# What each of the device's chunks leaves. Closing it drains the device.
Chunks = Generator[Chunk | None, None, None]


class Tallies(NamedTuple):
    """The statuses and counts in the device's reports, in the forms that `Answers` has."""

    status: Any
    stages: Any
    counters: Any
    shortfall: float

    @classmethod
    def of(cls, reports: Any, factorizes: bool) -> "Tallies":
        status, counters = reports[..., STATUS].astype(np.int8), np.zeros(reports.shape, np.int32)
        counters[..., 0], counters[..., 1] = reports[..., SPARSA_STEPS], reports[..., STEPS]
        counters[..., 3] = factorizes * reports[..., STEPS]
        stages = np.asarray((status <= Status.INFEASIBLE) * Stage.DEVICE, np.int8)
        shortfalls = distances_in(reports)[status == Status.INFEASIBLE]
        return cls(status, stages, counters, float(shortfalls.min(initial=np.inf)))


def distances_in(reports: Any) -> Any:
    return reports.view(np.float32)[..., DISTANCE]


@dataclass
class Job:
    """What a call asks of the device."""

    batch: Batch
    answers: Answers
    call: Call
    advance: Callable[[int], None]

    def settle(
        self, where: slice, reports: Any, factorizes: bool, starts: Callable[[Indices], Floats]
    ) -> Chunk | None:
        """Record a chunk's reports. What it returns is for the CPU, from those `starts`."""
        answers, (status, *others, shortfall) = self.answers, Tallies.of(reports, factorizes)
        points = np.flatnonzero(status == UNFINISHED)
        status[points] = Status.TIME_LIMIT  # unless the CPU gets to them
        answers.status[where], (answers.stages[where], answers.counters[where]) = status, others
        self.call.shortfalls.append(shortfall)
        if self.call.stop.requested():
            points = points[:0]
        self.advance(len(status) - len(points))
        if not len(points):
            return None
        chunk = self.batch.chunk(where.start + points, starts(points))
        is_near = bool(np.mean(distances_in(reports)[points] < NEAR) > 0.5)
        chunk.is_warm = is_near or "warm_start" in self.batch.given
        return chunk


class Leftovers:
    """The scheduler's `Source` of the points that the device has tried and not finished."""

    def __init__(self, chunks: Iterator[Chunk | None]) -> None:
        self._chunks = filter(None, chunks)
        self._rest: Chunk | None = None

    def has_more(self) -> bool:
        self._rest = self._rest or next(self._chunks, None)
        return self._rest is not None

    def take(self, most: int) -> Chunk | None:
        self.has_more()
        chunk, self._rest = self._rest, None
        if chunk is None or len(chunk.y) <= most:
            return chunk
        self._rest = chunk.select(slice(most, len(chunk.y)))
        return chunk.select(slice(0, most))


def in_background(chunks: Chunks, stop: _native.Stop) -> Chunks:
    """Yield the chunks from a thread, which keeps the device busy while the CPU finishes some."""
    ready: queue.Queue[Chunk | BaseException | None] = queue.Queue(QUEUED_CHUNKS)
    abandoned = threading.Event()

    def offer(item: Chunk | BaseException | None) -> None:
        while not abandoned.is_set():
            with contextlib.suppress(queue.Full):
                return ready.put(item, timeout=POLL_SECONDS)

    def drive() -> None:
        try:
            with contextlib.closing(chunks):
                for chunk in chunks:
                    if chunk:
                        offer(chunk)
                    if abandoned.is_set():
                        break
        except BaseException as error:
            stop.cancel()
            return offer(error)
        offer(None)

    thread = threading.Thread(target=drive, name="gpuproj device")
    try:
        thread.start()
        while item := ready.get():
            if isinstance(item, BaseException):
                raise item
            yield item
    except BaseException:
        stop.cancel()
        raise
    finally:
        abandoned.set()
        if thread.ident:
            thread.join()
