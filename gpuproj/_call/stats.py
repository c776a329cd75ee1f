"""What a call did: counts for each point, and a timeline of its stages."""

import json
import os
import struct
import threading
import time
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.enums import IntEnum
from gpuproj._base.public import public


class Stage(IntEnum):
    """Where a point was finished."""

    NONE = 0
    BOX = 1
    DISJOINT_ROWS = 2
    CHAINS = 3
    DENSE = 4
    DEVICE = 5
    SPARSA = 6
    SHARED_FACE = 7
    INTERIOR = 8
    NEWTON = 9
    FINISHER = 10
    SMALL = 11
    CONDENSED = 12
    TABLE = 13
    PROGRAM = 14  # pickles store these numbers


STAGE_NAMES = [stage.name.lower() for stage in Stage]
SPAN_NAMES = [*STAGE_NAMES, "reduce", "certify", "prepare"]  # as in kernels/cpu/routes/work.h
NATIVE_SPAN = struct.Struct("4d")  # its place among those names, its start, its end, and its work


class Span(NamedTuple):
    name: str
    track: str
    start: float
    end: float


class Timeline:
    """Collects spans from any thread, in seconds since the call began."""

    def __init__(self, origin: float | None = None) -> None:
        self.spans: list[Span] = []
        self._origin = time.perf_counter() if origin is None else origin

    def now(self) -> float:
        return time.perf_counter() - self._origin

    def add(self, name: str, start: float) -> float:
        """Record a span of this thread that ends now, and return that time."""
        end = self.now()
        self.spans.append(Span(name, threading.current_thread().name, start, end))
        return end

    def extend(self, native_spans: bytes) -> None:
        track, origin = threading.current_thread().name, self._origin
        self.spans += [
            Span(SPAN_NAMES[int(name)], track, start - origin, end - origin)
            for name, start, end, _ in NATIVE_SPAN.iter_unpack(native_spans)
        ]


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Stats:
    """The work that a call did. Counts have the batch's leading shape: see docs/api.md."""

    device: str
    route: str
    _counters: NDArray[np.int32]
    _stages: NDArray[np.int8]
    _spans: list[Span] = field(default_factory=list)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_spans": list(map(tuple, self._spans))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _spans=list(map(Span._make, state["_spans"])))

    @property
    def sparsa_iterations(self) -> NDArray[np.int32]:
        return self._counters[..., 0]

    @property
    def iterations(self) -> NDArray[np.int32]:
        """The iterations of all methods other than SpaRSA."""
        return self._counters[..., 1]

    @property
    def updates(self) -> NDArray[np.int32]:
        """The number of columns and rows that entered or left a factor."""
        return self._counters[..., 2]

    @property
    def factorizations(self) -> NDArray[np.int32]:
        return self._counters[..., 3]

    @property
    def stage(self) -> NDArray[np.str_]:
        """The name of the stage that finished each point."""
        return np.array(STAGE_NAMES)[self._stages]

    @property
    def seconds(self) -> dict[str, float]:
        """The time in each stage, summed over threads. ``"total"`` is the call's wall time."""
        totals: dict[str, float] = defaultdict(float)
        for span in self._spans:
            # A call that solves in rounds has a total so far after each.
            earlier = 0 if span.name == "total" else totals[span.name]
            totals[span.name] = earlier + span.end - span.start
        return dict(totals)

    def write_trace(self, path: str | os.PathLike[str]) -> None:
        """Write the call's timeline as a Chrome trace, for chrome://tracing or Perfetto."""
        tracks = {name: k for k, name in enumerate(dict.fromkeys(s.track for s in self._spans))}
        events: list[dict[str, object]] = [
            {"name": "thread_name", "ph": "M", "pid": 0, "tid": k, "args": {"name": name}}
            for name, k in tracks.items()
        ]
        for name, track, start, end in self._spans:
            times = {"ts": 1e6 * start, "dur": 1e6 * (end - start)}
            events.append({"name": name, "ph": "X", "pid": 0, "tid": tracks[track], **times})
        with open(path, "w", encoding="utf-8") as file:
            json.dump({"traceEvents": events}, file)

    def __repr__(self) -> str:
        names, counts = np.unique(self.stage, return_counts=True)
        stages = ", ".join(f"{count} by {name}" for name, count in zip(names, counts, strict=True))
        seconds = self.seconds.get("total", 0)
        return f"<Stats: {self.device}, route {self.route}, {stages}, {seconds:.3g} s>"


def reshaped_stats(stats: Stats, shape: tuple[int, ...]) -> Stats:
    """Give the stats of a flat batch the leading `shape`."""
    counters = stats._counters.reshape(*shape, stats._counters.shape[1])
    return replace(stats, _counters=counters, _stages=stats._stages.reshape(shape))


def add_counts(stats: Stats, points: NDArray[np.integer], part: Stats) -> None:
    """Add the counts of another try at some points of the flattened batch."""
    stats._counters.reshape(stats._stages.size, -1)[points] += part._counters
    stats._stages.reshape(-1)[points] = part._stages
