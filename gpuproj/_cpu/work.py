"""A chunk as the kernels see it. The mirror of kernels/cpu/problem.h."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuproj import _native
from gpuproj._base.types import Floats, Indices
from gpuproj._call.call import Call
from gpuproj._call.stats import STAGE_NAMES, Stage
from gpuproj._model.bounds import Bounds

PENDING, FINISHED, EMPTY, STALLED, EXHAUSTED = range(5)


class Arrays(NamedTuple):
    """A kernel starts from `multipliers`, and leaves its last iterate or its ray there."""

    y: Floats
    bounds: Bounds
    size: Floats  # the largest magnitude in the caller's y
    x: Floats
    multipliers: Floats
    outcome: NDArray[np.int8]
    counters: NDArray[np.int32]

    def on(self, problem: _native.Problem) -> _native.Points:
        y, bounds, size, x, multipliers, outcome, counters = self
        return _native.Points(problem, y, *bounds, size, x, multipliers, outcome, counters)


@dataclass
class Work:
    """The points of a chunk in a reduced problem, and how far each has come."""

    arrays: Arrays
    points: _native.Points
    stages: NDArray[np.int8]
    tolerance: float
    call: Call
    is_warm: bool
    clock: float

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
        own = self.arrays._asdict()
        bounds = own.pop("bounds").select(points)
        part = self.with_arrays(
            problem, bounds=bounds, **{k: each[points] for k, each in own.items()}
        )
        part.stages = self.stages[points]
        yield part
        for name in ("x", "multipliers", "outcome", "counters"):
            own[name][points] = getattr(part.arrays, name)
        self.stages[points], self.clock = part.stages, part.clock

    def centroid(self, problem: _native.Problem) -> "Work":
        """The mean of these points, as a chunk of its own. They must share their bounds."""
        y, bounds, size, x, multipliers, outcome, counters = self.arrays
        blank = np.empty_like(x[:1]), multipliers[:1].copy(), np.zeros_like(outcome[:1])
        y = np.clip(y, -size[:, None], size[:, None])  # which keeps masks from dragging it off
        mean = (y / len(y)).sum(axis=0, keepdims=True)
        arrays = Arrays(mean, bounds, size.max(keepdims=True), *blank, counters[:1])
        stages = np.zeros(1, np.int8)
        return replace(self, arrays=arrays, points=arrays.on(problem), stages=stages)

    def credit(self, stage: Stage) -> None:
        """Put the time and the points settled since the last credit down to `stage`."""
        self.points.credit(self.stages, int(stage))
        self.clock = self.call.timeline.add(STAGE_NAMES[stage], self.clock)
