"""Calls whose arrays are on a GPU: a launch plan for each kind, and results that stay there."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuproj import _native
from gpuproj._base.recent import Recent
from gpuproj._base.types import AnyArray
from gpuproj._call.call import Call
from gpuproj._call.result import Reading, Result, device_result
from gpuproj._call.stats import Stats, Timeline
from gpuproj._cuda.callers import Caller
from gpuproj._cuda.faces import MOVES, FacePlan
from gpuproj._cuda.gpu import KEPT_PLANS, Gpu
from gpuproj._cuda.handover import Handing
from gpuproj._cuda.layouts import Layouts, Shapes, blanks
from gpuproj._cuda.leftovers import Tallies
from gpuproj._cuda.planned import ProjectionPlan, without_copies
from gpuproj._pipeline.engine import Engine
from gpuproj._pipeline.engines import Engines, is_lifted
from gpuproj._pipeline.whitened import WhitenedEngine

_REAL_OUTPUTS = "x", "multipliers", "errors", "rays"


class Plans:
    """It gives None for the kinds of call that CuPy must first bring into another form."""

    def __init__(self, engines: Engines, tol: float) -> None:
        self._engines, self._tol, self._kept = engines, tol, Recent(KEPT_PLANS)

    def projection(
        self, gpu: Gpu, layouts: Layouts, handing: Handing | None
    ) -> ProjectionPlan | None:
        key = gpu, handing, frozenset(layouts.items())
        return self._kept.get(key, lambda: self._plan_projection(gpu, layouts, handing))

    def faces(self, gpu: Gpu, layouts: Layouts, wanted: Sequence[bool]) -> FacePlan | None:
        key = gpu, *wanted, frozenset(layouts.items())
        return self._kept.get(key, lambda: self._plan_faces(gpu, layouts, wanted))

    def _plan_projection(
        self, gpu: Gpu, layouts: Layouts, handing: Handing | None
    ) -> ProjectionPlan | None:
        if "metric" in layouts and is_lifted(layouts["metric"].shape):
            return None
        _, batch = self._engines.batch_of(blanks(layouts), Shapes)
        engine, batch = self._engines.batch_of(blanks(without_copies(layouts, batch)), Shapes)
        call = Call(self._tol, _native.Stop(np.inf), Timeline())
        if isinstance(engine, WhitenedEngine) and engine.is_small(batch, call, gpu):
            engine = engine.direct
        if not isinstance(engine, Engine):
            return None
        return engine.launch_plan(gpu, batch, layouts, call, handing)

    def _plan_faces(self, gpu: Gpu, layouts: Layouts, wanted: Sequence[bool]) -> FacePlan | None:
        if "metric" in layouts:
            return None
        own, n = blanks(layouts), layouts["sides"].shape[-1] - self._engines.rows
        shapes = [own.pop(name).shape[:-1] for name in ("sides", *MOVES) if name in own]
        points = np.broadcast_to(0.0, (*np.broadcast_shapes(*shapes), n))
        engine, batch = self._engines.batch_of({"Y": points, **own}, Shapes)
        if not isinstance(engine, Engine):
            return None
        return engine.face_system.launch_plan(gpu, layouts, batch.shape, wanted)


class Launched(NamedTuple):
    """The launches of a call. The `arrays` are those of `Outputs` and a `Handing`, by name."""

    caller: Caller
    arrays: Mapping[str, AnyArray]
    factorizes: bool
    timeline: Timeline

    def wait_for_reports(self) -> Any:
        return self.caller.gpu.download(self.caller.as_cupy(self.arrays["reports"]))

    def result(self, reports: Any = None) -> Result:
        """Without the `reports` on the host, it fetches them when it is asked for a status."""
        self.timeline.add("total", 0)
        arrays = [self.caller.adopt(name, self.arrays[name]) for name in _REAL_OUTPUTS]
        return device_result(arrays, _Reader(self, reports), reports is None)


class _Reader:
    def __init__(self, launched: Launched, reports: Any) -> None:
        self._caller, arrays, self._factorizes, self._timeline = launched
        self._on_device, self._on_host = arrays["reports"], reports
        self._reading: Reading | None = None

    def __call__(self) -> Reading:
        caller = self._caller
        if self._reading is None or caller.is_capturing:  # each replay writes them anew
            reports = caller.fetch(self._on_device) if self._on_host is None else self._on_host
            status, stages, counters, shortfall = Tallies.of(reports, self._factorizes)
            spans = [(total := self._timeline.spans[-1])._replace(name="device"), total]
            stats = Stats(f"cuda:{caller.gpu.number}", "device", counters, stages, spans)
            self._reading = status, stats, shortfall
        return self._reading
