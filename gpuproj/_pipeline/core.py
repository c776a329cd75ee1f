"""The projection as the rest of the package uses it: it reports statuses, and never warns."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj import _native
from gpuproj._base.arrays import converter_to, real_array, warn_if_trainable
from gpuproj._base.blas import blas_within
from gpuproj._base.types import AnyArray
from gpuproj._call import frames, settings
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.packed import OWN_NAMES, Packed, answers_in, kept_of, timeline_of
from gpuproj._call.progress import progress_bar
from gpuproj._call.result import Result, converted, lazy_result
from gpuproj._call.stats import Timeline
from gpuproj._call.status import Status
from gpuproj._call.terms import BOTH_NORMS, NORMS, TERMS, require_sound
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.runtime import as_array_of, gpu_holding, library_on
from gpuproj._model.helpers import are_helpers
from gpuproj._model.labels import in_order
from gpuproj._model.metric import Metric
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline.choice import Choice
from gpuproj._pipeline.engine import Engine
from gpuproj._pipeline.engines import AnyEngine, Engines
from gpuproj._pipeline.proximal import settle_helpers
from gpuproj._pipeline.scheduler import is_one_chunk
from gpuproj._pipeline.whitened import WhitenedEngine

_NO_GRADIENT = "To learn it, pass it in the layer's call"


class Core:
    """The arguments are those of `Projector`."""

    def __init__(
        self,
        P: Polyhedron,
        device: str = "auto",
        tol: float = 1e-9,
        workers: int | None = None,
        weights: AnyArray = None,
        precision: str = "auto",
        metric: AnyArray = None,
    ) -> None:
        self.polyhedron, self.parts = P, parts_of(P)
        self.device = settings.checked_device(device)
        self.tol = settings.checked_tol(tol)
        self.workers = settings.checked_workers(workers)
        self.precision = settings.checked_precision(precision)
        self.weights = self.metric = None
        n = None if self.parts.fits_any_length else P.shape[1]
        if weights is not None:
            if metric is not None:
                raise ValueError(BOTH_NORMS)
            warn_if_trainable("weights", weights, _NO_GRADIENT)
            weights = in_order("weights", weights, P.variable_names)
            self.weights = settings.checked_weights(
                weights, n or real_array("weights", weights).size
            )
        if metric is not None:
            warn_if_trainable("metric", metric, _NO_GRADIENT)
            with blas_within(self.workers):
                self.metric = Metric(
                    in_order("metric", metric, P.variable_names, P.variable_names), n
                )
        self.choice = Choice(self.device)
        # Weights with zeros among them go the way of a call's own.
        self.has_helpers = self.weights is not None and bool(are_helpers(self.weights).any())
        self.engines = Engines(
            P, None if self.has_helpers else self.weights, self.metric, self.precision
        )
        self.prepared = _native.PreparedCalls()

    def arguments(self) -> tuple[Any, ...]:
        Q = self.metric.Q if self.metric else None
        return self.polyhedron, self.device, self.tol, self.workers, self.weights, self.precision, Q

    def project(
        self,
        Y: AnyArray,
        warm_start: Result | AnyArray = None,
        time_limit: float | None = None,
        progress: bool | Callable[[int], None] = False,
        own: tuple[AnyArray, ...] = (),
        **rules: Any,
    ) -> Result:
        """As `Projector.project`. `own` follows `OWN_NAMES`, and `rules` are fields of `Call`."""
        start = warm_start.multipliers if isinstance(warm_start, Result) else warm_start
        packed = None if rules or progress else self.prepared.run(Y, own, start, time_limit, False)
        if packed and not packed[0]:
            return lazy_result(packed, Y, own)
        return self.project_after(packed, Y, start, time_limit, progress, own, rules)

    def project_after(
        self,
        packed: Packed | None,
        Y: AnyArray,
        start: AnyArray,
        time_limit: float | None,
        progress: bool | Callable[[int], None],
        own: tuple[AnyArray, ...],
        rules: dict[str, Any],
    ) -> Result:
        """A call that no plan fits, or of which a prepared one has `packed` only a part."""
        seconds = settings.checked_time_limit(time_limit)
        named = ("Y", Y), *zip(OWN_NAMES, own, strict=False), ("warm_start", start)
        given = {name: each for name, each in named if each is not None or name == "Y"}
        holder, order = gpu_holding(Y), None
        if "pandas" in sys.modules:
            order = frames.column_order(Y, self.parts)
            given = frames.in_model_order(given, self.parts)
        gpu = None if holder is None else self.choice.for_device_batch(holder)
        with library_on(gpu) as xp:
            given = {name: as_argument_of(xp, name, value) for name, value in given.items()}
            if not (packed or rules or progress) and holder is None:
                packed = self.prepared.run(*_in_places(given), seconds, False)
            if packed and not packed[0]:
                result = lazy_result(packed, *_in_places(given)[:2])
            else:
                timeline = timeline_of(packed) if packed else Timeline()
                call = Call(self.tol, _native.Stop(seconds - timeline.now()), timeline, **rules)
                with blas_within(self.workers):
                    result = self._plan_and_run(packed, given, call, holder, gpu, progress, rules)
            if type(Y) is not np.ndarray:
                result = converted(result, converter_to(Y))
        return frames.labelled_like(Y, result, order)

    def _plan_and_run(
        self,
        packed: Packed | None,
        given: dict[str, AnyArray],
        call: Call,
        holder: int | None,
        gpu: Gpu | None,
        progress: bool | Callable[[int], None],
        rules: dict[str, Any],
    ) -> Result:
        engine, batch = self.batch_of(given, gpu.cupy if gpu else np)
        if packed and packed[0] < batch.count and isinstance(engine, Engine):
            result = engine.resume(batch, answers_in(packed), call, self.threads())
        else:
            if holder is None and self.device != "cpu":
                work = engine.expected_cpu_work(batch, call)
                gpu = self.choice.for_host_batch(batch, work, self.threads())
            with progress_bar(progress, batch.count) as advance:
                result = engine.project(batch, call, gpu, self.threads(), advance)
            self.choice.learn(result)
            direct = engine.direct if isinstance(engine, WhitenedEngine) else engine
            if not (gpu or rules) and isinstance(direct, Engine) and batch.count:
                self._prepare(direct, batch, given, call)
        if batch.given.keys() & TERMS and result.status.any():
            self._look_into_terms(engine, batch, given, result, call, gpu)
        kept = kept_of(*_in_places(given)[:2])
        return replace(result, _bounds=kept) if kept else result

    def _look_into_terms(
        self,
        engine: AnyEngine,
        batch: Batch,
        given: dict[str, AnyArray],
        result: Result,
        call: Call,
        gpu: Gpu | None,
    ) -> None:
        if not np.isin(result.status, (Status.INVALID_INPUT, Status.TIME_LIMIT)).any():
            return
        for name in filter(batch.given.__contains__, filter(given.__contains__, TERMS)):
            require_sound(name, real_array(name, given[name]))

        def solve(part: Batch, call: Call) -> Result:
            return engine.project(part, call, gpu, self.threads(), lambda _: None)

        if "weights" in batch.given:
            settle_helpers(engine.model.matrix, batch, result, call, solve)

    def _prepare(
        self, engine: Engine, batch: Batch, given: dict[str, AnyArray], call: Call
    ) -> None:
        work, model = engine.expected_cpu_work(batch, call), engine.model
        places = batch.m * batch.n if "A" in given else len(model.matrix.values)
        # A plan takes a call's matrix as it comes, with no search for zeros or for a shared one.
        takes_matrix = model.is_pattern and places == len(model.matrix.values)
        if (
            (takes_matrix or not ("A" in given or "entries" in given))
            and batch.given.keys() & TERMS == given.keys() & TERMS
            and is_one_chunk(batch, work)
            and self.choice.stays_on_cpu(batch, work, self.threads())
            and not call.stop.requested()
            and (found := engine.host.prepare(batch, call))
        ):
            self.prepared.add(*_in_places(given), found[0], (found[1], batch.m))

    def batch_of(self, given: Mapping[str, AnyArray], xp: Any) -> tuple[AnyEngine, Batch]:
        """The engine for those arrays of `xp`, and the batch in the form that it takes."""
        if self.has_helpers and given.keys().isdisjoint(NORMS):
            given = {**given, "weights": xp.asarray(self.weights)}
        return self.engines.batch_of(given, xp)

    def threads(self) -> int:
        return self.workers or settings.available_cores()


def as_argument_of(xp: Any, name: str, value: AnyArray) -> AnyArray:
    """An array of `xp`. Only a metric of SciPy's stays sparse."""
    return value if name == "metric" and sp.issparse(value) else as_array_of(xp, name, value)


def _in_places(given: Mapping[str, AnyArray]) -> tuple[AnyArray, tuple[AnyArray, ...], AnyArray]:
    return given["Y"], tuple(map(given.get, OWN_NAMES)), given.get("warm_start")
