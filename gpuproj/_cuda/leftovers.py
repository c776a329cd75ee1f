"""The way of unfinished points from the device to the CPU's scheduler."""

import contextlib
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Floats, Indices
from gpuproj._call.answers import Answers
from gpuproj._call.batch import Batch, Chunk
from gpuproj._call.call import Call
from gpuproj._call.stats import Stage
from gpuproj._call.status import Status
from gpuproj._cuda.model import FACTORIZATIONS, IS_NEAR, SPARSA_STEPS, STATUS, STEPS

QUEUED_CHUNKS = 2
POLL_SECONDS = 0.05

# What each of the device's chunks leaves. Closing it drains the device.
Chunks = Generator[Chunk | None, None, None]


@dataclass
class Job:
    """What a call asks of the device."""

    batch: Batch
    answers: Answers
    call: Call
    advance: Callable[[int], None]

    def settle(
        self, where: slice, reports: Any, starts: Callable[[Indices], Floats]
    ) -> Chunk | None:
        """Record a chunk's reports. What it returns is for the CPU, from those `starts`."""
        answers, status = self.answers, reports[:, STATUS]
        answers.status[where] = status
        answers.stages[where] = np.where(status == Status.SOLVED, Stage.DEVICE, Stage.NONE)
        answers.counters[where, [0, 1, 3]] = reports[:, [SPARSA_STEPS, STEPS, FACTORIZATIONS]]
        points = np.flatnonzero(status == Status.TIME_LIMIT)
        if self.call.stop.requested():
            points = points[:0]
        self.advance(len(status) - len(points))
        if not len(points):
            return None
        chunk = self.batch.chunk(where.start + points, starts(points))
        chunk.is_warm = (
            bool(reports[points, IS_NEAR].mean() > 0.5) or "warm_start" in self.batch.given
        )
        return chunk


class Leftovers:
    """A `Source` for the scheduler."""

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
    """The same chunks, from a thread that keeps the device busy while the CPU finishes some."""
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
