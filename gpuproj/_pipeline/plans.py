"""A projector's launch plans, by the layouts of a call's arrays on a GPU."""

from collections.abc import Sequence

import numpy as np

from gpuproj import _native
from gpuproj._base.recent import Recent
from gpuproj._call.call import Call
from gpuproj._call.stats import Timeline
from gpuproj._cuda.faces import MOVES, FacePlan
from gpuproj._cuda.gpu import KEPT_PLANS, Gpu
from gpuproj._cuda.handover import Handing
from gpuproj._cuda.layouts import Layouts, Shapes, blanks
from gpuproj._cuda.planned import ProjectionPlan, without_copies
from gpuproj._pipeline.engine import Engine
from gpuproj._pipeline.engines import Engines, is_lifted
from gpuproj._pipeline.whitened import WhitenedEngine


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
