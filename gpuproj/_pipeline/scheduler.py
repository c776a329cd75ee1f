"""Feeds chunks from the first stage to a pool of host threads.

The first chunk runs alone. Every later one starts from what that one left behind, and chunk sizes
follow from counted work, so the answers do not depend on the number of threads or on their timing.
"""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Protocol

from gpuproj import _native
from gpuproj._base.types import Indices
from gpuproj._call.batch import Batch, Chunk
from gpuproj._cpu.routes.route import Memory

TILE = 16  # a multiple of every build's number of lanes
CHUNK_WORK = 3e7  # tens of milliseconds: small enough to balance, large enough to hide Python
CHUNK_VALUES = 2**18  # in each array of a chunk, which bounds the working memory


class Source(Protocol):
    """Where the host's points come from: the batch itself, or a device that has tried them."""

    def has_more(self) -> bool:
        """It may wait."""

    def take(self, most: int) -> Chunk | None:
        """The next points, in an order that repeats. It may wait. None means the end."""


class HostSource:
    """The whole batch, or those `points`. SpaRSA runs on the thread that takes the chunk."""

    def __init__(self, batch: Batch, points: Indices | None = None) -> None:
        self._batch, self._points, self._next = batch, points, 0
        self._count = batch.count if points is None else len(points)

    def has_more(self) -> bool:
        return self._next < self._count

    def take(self, most: int) -> Chunk | None:
        if not self.has_more():
            return None
        where = slice(self._next, min(self._next + most, self._count))
        self._next = where.stop
        return self._batch.chunk(where if self._points is None else self._points[where])


def is_one_chunk(batch: Batch, work_per_point: float) -> bool:
    """Whether threads could not share it."""
    width = batch.m + batch.n
    return batch.count * work_per_point <= CHUNK_WORK and batch.count * width <= CHUNK_VALUES


def schedule(
    source: Source,
    solve: Callable[[Chunk, Memory], Memory],
    memory: Memory,
    *,
    width: int,
    pilot_points: int,
    workers: int,
    stop: _native.Stop,
) -> Memory:
    """Solve every chunk, and return the memory of the last. A point has `width` values."""
    most = max(CHUNK_VALUES // (width * TILE), 1) * TILE if width * TILE < 16 * CHUNK_VALUES else 2
    # A new batch may call for another method, so each call has its own pilot.
    memory = replace(memory, work_per_point=None)
    if pilot_points:
        if (pilot := source.take(min(pilot_points, 3 * most))) is None:
            return memory
        memory = solve(pilot, memory)
    tiles = CHUNK_WORK / TILE / (memory.work_per_point or 1)
    # A chunk fills the lanes, unless its points are so costly that each deserves a thread.
    size = min(most, math.ceil(tiles) * TILE if tiles > 0.01 else 2)

    latest, chunk = memory, source.take(size)
    following = source.take(size) if chunk and workers > 1 else None
    if following is None:
        while chunk:
            latest, chunk = solve(chunk, memory), source.take(size)
        return latest

    assert chunk
    with ThreadPoolExecutor(workers, "gpuproj") as pool:
        try:
            running: deque[Future[Memory]] = deque([pool.submit(solve, chunk, memory)])
            while following:
                running.append(pool.submit(solve, following, memory))
                if len(running) > 2 * workers:
                    latest = running.popleft().result()
                following = source.take(size)
            while running:
                latest = running.popleft().result()
        except BaseException:
            stop.cancel()
            pool.shutdown(cancel_futures=True)
            raise
    return latest
