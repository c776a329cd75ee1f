"""A chunk as the kernels see it. The mirror of kernels/cpu/base/problem.h."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuproj import _native
from gpuproj._base.types import Floats, Indices
from gpuproj._call.call import Call
from gpuproj._cpu.lanes import lanes
from gpuproj._model.bounds import Bounds

PENDING, FINISHED, EMPTY, STALLED, EXHAUSTED, INVALID = range(6)


class Arrays(NamedTuple):
    """A kernel starts from `multipliers`, and leaves its last iterate or its ray there."""

    y: Floats
    bounds: Bounds
    size: Floats  # the largest magnitude in the caller's y
    x: Floats
    multipliers: Floats
    outcome: NDArray[np.int8]
    counters: NDArray[np.int32]
    entries: Floats | None = None  # where each point has its own matrix
    penalty: Floats | None = None  # where some rows are soft

    def on(self, problem: _native.Problem) -> _native.Points:
        y, bounds, size, x, multipliers, outcome, counters, entries, penalty = self
        return _native.Points(
            problem, y, *bounds, size, x, multipliers, outcome, counters, entries, penalty
        )


@dataclass
class Work:
    """The points of a chunk in a reduced problem, and how far each has come."""

    arrays: Arrays
    points: _native.Points
    stages: NDArray[np.int8]
    tolerance: float
    call: Call
    is_warm: bool
    timeline: _native.Timeline

    def native(self) -> _native.Work:
        stop, timeline = self.call.stop, self.timeline
        return _native.Work(
            self.points, self.stages, self.tolerance, self.is_warm, lanes(), stop, timeline
        )

    def pending(self, among: int | None = None) -> int:
        """The number of pending points, of all or of the first few."""
        return self.points.pending(len(self.stages) if among is None else among)

    def reach(self, pending: int) -> int:
        """The length of the head that holds so many pending points, or all that there are."""
        places = (self.arrays.outcome == PENDING).nonzero()[0][:pending]
        return int(places[-1]) + 1 if len(places) else 0

    def with_arrays(self, problem: _native.Problem, **replaced: Any) -> "Work":
        arrays = self.arrays._replace(**replaced)
        return replace(self, arrays=arrays, points=arrays.on(problem))

    @contextlib.contextmanager
    def among(self, problem: _native.Problem, points: Indices) -> Iterator["Work"]:
        """Some points as a chunk of their own. What happens to them is copied back."""
        own = {name: each for name, each in self.arrays._asdict().items() if each is not None}
        bounds = own.pop("bounds").select(points)
        part = self.with_arrays(
            problem, bounds=bounds, **{k: each[points] for k, each in own.items()}
        )
        part.stages = self.stages[points]
        yield part
        for name in ("x", "multipliers", "outcome", "counters"):
            own[name][points] = getattr(part.arrays, name)
        self.stages[points] = part.stages

    def centroid(self, problem: _native.Problem) -> "Work":
        """The mean of the pending points and of their bounds, as a chunk of its own."""
        y, bounds, size, x, multipliers, outcome, counters, _, penalty = self.arrays
        at = np.flatnonzero(outcome == PENDING)
        y, size, bounds = y[at], size[at], bounds.select(at)
        blank = np.empty_like(x[:1]), multipliers[at[:1]], np.zeros_like(outcome[:1])
        y = np.clip(y, -size[:, None], size[:, None])  # which keeps masks from dragging it off
        mean = (y / len(y)).sum(axis=0, keepdims=True)
        # A bound that does not vary must keep its bits, or an equality would split.
        bounds = Bounds(
            *(
                side
                if side.ndim == 1
                else np.clip(side.mean(axis=0), side.min(axis=0), side.max(axis=0))
                for side in bounds
            )
        )
        arrays = Arrays(mean, bounds, size.max(keepdims=True), *blank, counters[at[0] :][:1])
        if penalty is not None:
            arrays = arrays._replace(penalty=np.sort(penalty[at], axis=0)[len(at) // 2][None])
        stages = np.zeros(1, np.int8)
        return replace(self, arrays=arrays, points=arrays.on(problem), stages=stages)
