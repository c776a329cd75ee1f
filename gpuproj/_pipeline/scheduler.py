"""Feeds a call's chunks to a pool of host threads.

The first chunk runs alone. Every later one starts from what that one left behind, and chunk sizes
follow from counted work, so the answers do not depend on the number of threads or on their timing.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

from gpuproj import _native
from gpuproj._call.batch import Batch, Chunk

TILE = 16  # a multiple of every build's number of lanes
CHUNK_WORK = 3e7  # tens of milliseconds: small enough to balance, large enough to hide Python
CHUNK_VALUES = 2**18  # in each array of a chunk, which bounds the working memory


class Source(Protocol):
    """Where the host's points come from: the batch itself, or a device that has tried them."""

    def has_more(self) -> bool:
        """Return whether a point is left. It may wait for the device."""

    def take(self, most: int) -> Chunk | None:
        """Return the next points, in an order that repeats, or None at the end. It may wait."""


class Solve(Protocol):
    def __call__(self, chunk: Chunk, turn: int | None, is_pilot: bool = False) -> None:
        """Solve a chunk and store its answers. The other arguments are those of `HostRun.solve`."""


class WholeBatch:
    """The source that gives every point of a batch on the host."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._next = batch, 0

    def has_more(self) -> bool:
        return self._next < self._batch.count

    def take(self, most: int) -> Chunk | None:
        if not self.has_more():
            return None
        where = slice(self._next, min(self._next + most, self._batch.count))
        self._next = where.stop
        return self._batch.chunk(where)


def chunk_limits() -> _native.ChunkLimits:
    """Return the size up to which a call is not worth dividing."""
    return _native.ChunkLimits(work=CHUNK_WORK, values=CHUNK_VALUES)


def schedule(
    source: Source, solve: Solve, run: _native.Run, *, width: int, workers: int, stop: _native.Stop
) -> None:
    """Solve every chunk of the source. A point takes `width` values of working memory."""
    most = max(CHUNK_VALUES // (width * TILE), 1) * TILE if width * TILE < 16 * CHUNK_VALUES else 2
    if run.is_one_chunk(chunk_limits()):
        while chunk := source.take(3 * most):
            solve(chunk, None)
        return
    if run.pilot_points and (pilot := source.take(min(run.pilot_points, 3 * most))):
        solve(pilot, None, is_pilot=True)
    tiles = CHUNK_WORK / TILE / (run.work_per_point or 1)
    # A chunk fills the lanes, unless its points are so costly that each deserves a thread.
    size = min(most, math.ceil(tiles) * TILE if tiles > 0.01 else 2)
    chunks = iter(lambda: source.take(size), None)
    first = list(itertools.islice(chunks, min(workers, 2)))
    if len(first) < 2:
        for turn, chunk in enumerate(itertools.chain(first, chunks)):
            solve(chunk, turn)
    else:
        _solve_in_pool(itertools.chain(first, chunks), solve, workers, stop)


def _solve_in_pool(chunks: Iterator[Chunk], solve: Solve, workers: int, stop: _native.Stop) -> None:
    with ThreadPoolExecutor(workers, "gpuproj") as pool:
        try:
            running = deque[Future[None]]()
            for turn, chunk in enumerate(chunks):
                running.append(pool.submit(solve, chunk, turn))
                if len(running) > 2 * workers:
                    running.popleft().result()
            for each in running:
                each.result()
        except BaseException:
            stop.cancel()
            pool.shutdown(cancel_futures=True)
            raise
