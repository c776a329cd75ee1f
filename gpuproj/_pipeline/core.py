"""The projection as the rest of the package uses it: it reports statuses, and never warns."""

import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from gpuproj import _native
from gpuproj._base.arrays import converter_to, real_array, warn_if_trainable
from gpuproj._base.blas import with_blas_limit
from gpuproj._base.types import AnyArray
from gpuproj._call import frames, settings
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.packed import OWN_NAMES, Packed, answers_in, kept_of, timeline_of
from gpuproj._call.progress import progress_bar
from gpuproj._call.provenance import Norm, Provenance, is_same_norm
from gpuproj._call.result import Result, converted, keeping, lazy_result, with_copied_limits
from gpuproj._call.stats import Timeline
from gpuproj._call.status import Status
from gpuproj._call.terms import BOTH_NORMS, NORMS, TERMS, require_sound
from gpuproj._cuda.callers import Caller, Manner, caller_for
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.kinds import face_kernel_for, kernel_for
from gpuproj._cuda.runtime import gpu_holding
from gpuproj._model.helpers import are_helpers
from gpuproj._model.labels import in_order, labels_of, shared_labels
from gpuproj._model.metric import Metric
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline.choice import Choice
from gpuproj._pipeline.engine import Engine
from gpuproj._pipeline.engines import AnyEngine, Engines
from gpuproj._pipeline.plans import Plans
from gpuproj._pipeline.proximal import settle_helpers
from gpuproj._pipeline.request import Request, as_arguments_of, in_places
from gpuproj._pipeline.resident import project_on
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
        # With no names in the model to put it in order, it follows each call's points.
        self._labelled_norm = {
            name: copy.copy(norm)
            for name, norm in zip(NORMS, (weights, metric), strict=True)
            if labels_of(norm) and not P.variable_names
        }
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
            metric = in_order("metric", metric, P.variable_names, P.variable_names)
            self.metric = with_blas_limit(self.workers, Metric, metric, n)
        self.provenance = Provenance(P, (self.weights, self.metric.Q if self.metric else None))
        self.choice = Choice(self.device)
        # Weights with zeros among them go the way of a call's own.
        self.has_helpers = self.weights is not None and bool(are_helpers(self.weights).any())
        self.engines = Engines(
            P, None if self.has_helpers else self.weights, self.metric, self.precision
        )
        self.prepared, self.plans = _native.PreparedCalls(), Plans(self.engines, self.tol)
        self._kernels: dict[object, str] = {}
        self._in_other_norm: Core | None = None

    def in_norm(self, norm: Norm) -> "Core":
        """Find a projector onto this polyhedron that has those weights or that metric."""
        for known in (self, self._in_other_norm):
            if known and is_same_norm(known.provenance.norm, norm):
                return known
        settings = self.device, self.tol, self.workers, norm[0], self.precision, norm[1]
        found = self._in_other_norm = Core(self.polyhedron, *settings)
        return found

    def arguments(self) -> tuple[Any, ...]:
        Q = self.metric.Q if self.metric else None
        weights, Q = map(({"weights": self.weights, "metric": Q} | self._labelled_norm).get, NORMS)
        return self.polyhedron, self.device, self.tol, self.workers, weights, self.precision, Q

    def project(
        self,
        Y: AnyArray,
        warm_start: Result | AnyArray = None,
        time_limit: float | None = None,
        progress: bool | Callable[[int], None] = False,
        own: tuple[AnyArray, ...] = (),
        wait: bool = True,
        **rules: Any,
    ) -> Result:
        """As `Projector.project`. `own` follows `OWN_NAMES`, and `rules` are fields of `Call`."""
        start = warm_start.multipliers if isinstance(warm_start, Result) else warm_start
        packed = None if rules or progress else self.prepared.run(Y, own, start, time_limit, False)
        if packed and not packed[0]:
            return lazy_result(packed, Y, own, self.provenance)
        request = Request(settings.checked_time_limit(time_limit), progress, rules)
        given, order = self.named(Y, own, start)
        if caller := self.caller_for(given, Manner(bool(wait))):
            with caller:
                return project_on(self, caller, given, request)[0]
        return frames.labelled_like(Y, self.project_from_host(packed, given, request), order)

    def named(
        self, Y: AnyArray, own: tuple[AnyArray, ...], start: AnyArray
    ) -> tuple[dict[str, AnyArray], Any]:
        """A call's arrays in the polyhedron's order, and the order that Y's columns had."""
        named = ("Y", Y), *zip(OWN_NAMES, own, strict=False), ("warm_start", start)
        given = {name: each for name, each in named if each is not None or name == "Y"}
        for name, norm in self._labelled_norm.items():
            if given.keys().isdisjoint(NORMS) and shared_labels(norm, Y):
                given[name] = norm
        order = frames.column_order(Y, self.parts)
        return frames.in_model_order(given, self.parts), order

    def kernel_for(self, names: Collection[str], is_backward: bool = False) -> str:
        """The kind of CUDA kernel for a call with those arguments."""
        if (found := self._kernels.get(key := (is_backward, *names))) is None:
            in_metric = self.metric and not any(name in names for name in NORMS)
            choose = face_kernel_for if is_backward else kernel_for
            found = self._kernels[key] = choose(None if in_metric else self.parts.matrix, names)
        return found

    def gpu_for(
        self, array: AnyArray, names: Collection[str], is_backward: bool = False
    ) -> Gpu | None:
        """The one that holds that array, if it may work on such a call."""
        if (holder := gpu_holding(array)) is None:
            return None
        return self.choice.gpu_for(holder, self.kernel_for(names, is_backward), array)

    def caller_for(self, given: Mapping[str, AnyArray], manner: Manner) -> Caller | None:
        """None unless the points are on a GPU, and are to be projected there."""
        if (holder := gpu_holding(Y := given["Y"])) is None:
            return None
        gpu = self.choice.for_device_batch(holder, self.kernel_for(given), Y, manner.waits)
        return caller_for(gpu, Y, manner) if gpu else None

    def project_from_host(
        self, packed: Packed | None, given: dict[str, AnyArray], request: Request
    ) -> Result:
        """A call that no plan fits, or of which a prepared one has `packed` only a part."""
        Y, given = given["Y"], as_arguments_of(np, given)
        is_from_gpu = gpu_holding(Y) is not None
        if not (packed or request.rules or request.progress or is_from_gpu):
            packed = self.prepared.run(*in_places(given), request.seconds, False)
        if packed and not packed[0]:
            result = lazy_result(packed, *in_places(given)[:2], self.provenance)
        else:
            call = request.call(self.tol, timeline_of(packed) if packed else Timeline())
            result = self.run(given, call, request, None, packed, not is_from_gpu)
        return result if type(Y) is np.ndarray else converted(result, converter_to(Y))

    def run(
        self,
        given: dict[str, AnyArray],
        call: Call,
        request: Request,
        gpu: Gpu | None,
        packed: Packed | None = None,
        may_move: bool = False,
    ) -> Result:
        """The arrays are on `gpu`, or on the host. From there they `may_move` to a GPU."""

        def solve() -> Result:
            nonlocal gpu
            engine, batch = self.batch_of(given, gpu.cupy if gpu else np)
            if packed and packed[0] < batch.count and isinstance(engine, Engine):
                result = engine.resume(batch, answers_in(packed), call, self.threads())
            else:
                if may_move and self.device != "cpu":
                    work, kernel = engine.expected_cpu_work(batch, call), self.kernel_for(given)
                    gpu = self.choice.for_host_batch(batch, work, self.threads(), kernel)
                with progress_bar(request.progress, batch.count) as advance:
                    result = engine.project(batch, call, gpu, self.threads(), advance)
                self.choice.learn(result)
                direct = engine.direct if isinstance(engine, WhitenedEngine) else engine
                if not (gpu or request.rules) and isinstance(direct, Engine) and batch.count:
                    self._prepare(direct, batch, given, call)
            if batch.given.keys() & TERMS and result.status.any():
                self._look_into_terms(engine, batch, given, result, call, gpu)
            return result

        result = with_blas_limit(self.workers, solve)
        kept = kept_of(*in_places(given)[:2])
        return keeping(result, with_copied_limits(kept, result), self.provenance)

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
            self.prepared.add(*in_places(given), found[0], (found[1], batch.m))

    def batch_of(self, given: Mapping[str, AnyArray], xp: Any) -> tuple[AnyEngine, Batch]:
        """The engine for those arrays of `xp`, and the batch in the form that it takes."""
        if self.brings_helpers(given):
            given = {**given, "weights": xp.asarray(self.weights)}
        return self.engines.batch_of(given, xp)

    def brings_helpers(self, names: Collection[str]) -> bool:
        """Whether the projector's zero weights apply to a call with those arguments."""
        return self.has_helpers and not any(name in names for name in NORMS)

    def threads(self) -> int:
        return self.workers or settings.available_cores()
