"""The projection as the rest of the package uses it: it reports statuses, and never warns."""

import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any, Protocol

import numpy as np

from gpuproj._base.arrays import converter_to, real_array, warn_if_trainable
from gpuproj._base.blas import with_blas_limit
from gpuproj._base.types import AnyArray
from gpuproj._call import frames, settings
from gpuproj._call.arguments import BOTH_NORMS, NORMS, Overrides, by_name, by_place
from gpuproj._call.packed import Packed
from gpuproj._call.provenance import Norm, Provenance, is_same_norm
from gpuproj._call.result import Result, converted, keeping, lazy_result, narrowed
from gpuproj._cuda.callers import USUAL, Caller, CallMode, caller_for
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.handover import RequestedOutputs
from gpuproj._cuda.runtime import gpu_holding
from gpuproj._model import low_rank
from gpuproj._model.bounds import cone_of
from gpuproj._model.labels import in_order, labels_of, shared_labels
from gpuproj._model.low_rank import LowRank
from gpuproj._model.metric import Metric
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline.choice import Choice
from gpuproj._pipeline.engines import Engines
from gpuproj._pipeline.low_rank import Lifted, LowRanks
from gpuproj._pipeline.request import Request, as_arguments_of
from gpuproj._pipeline.resident import project_on
from gpuproj._pipeline.runner import Runner

_NO_GRADIENT = "To learn it, pass it in the layer's call"


class LayerHooks(Protocol):
    """A layer's part in a call. It also needs each answer's face."""

    requested: RequestedOutputs

    def on_device(
        self, result: Result, caller: Caller, launched: Mapping[str, AnyArray] | None
    ) -> None:
        """Take the result of a call on a GPU, while its caller's context is still open."""


class Core:
    """A projector behind its public face, for all that stands on it.

    It takes `Projector`'s arguments.
    """

    def __init__(
        self,
        P: Polyhedron,
        device: str = "auto",
        tol: float = 1e-9,
        workers: int | None = None,
        weights: AnyArray = None,
        precision: str = "auto",
        metric: AnyArray = None,
        _seconds: float | None = None,
    ) -> None:
        self.seconds = _seconds  # the time limit of a call that brings none
        self.polyhedron, self.parts = P, parts_of(P)
        self.device = settings.checked_device(device)
        self.tol = settings.checked_tol(tol)
        self.workers = settings.checked_workers(workers)
        self.precision = settings.checked_precision(precision)
        self.weights = self.metric = own_low_rank = None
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
        if isinstance(metric, LowRank):
            given = frames.in_model_order(
                {"Y": None, "weights": metric.diagonal, "factor": metric.factor}, self.parts
            )
            for each in vars(metric).values():
                warn_if_trainable("metric", each, _NO_GRADIENT)
            own_low_rank = low_rank.checked(LowRank(given["weights"], given["factor"]), n)
        elif metric is not None:
            warn_if_trainable("metric", metric, _NO_GRADIENT)
            metric = in_order("metric", metric, P.variable_names, P.variable_names)
            self.metric = with_blas_limit(self.workers, Metric, metric, n)
        self.provenance = Provenance(
            P, (self.weights, self.metric.Q if self.metric else own_low_rank)
        )
        options = self.device, self.tol, self.workers
        self.low_ranks = LowRanks(
            P, own_low_rank, lambda lifted, weights: Core(lifted, *options, weights, precision)
        )
        self.choice = Choice(self.device)
        self.engines = Engines(P, self.weights, self.metric, self.precision, self.tol)
        self.runner = Runner(self.engines, self.choice, self.workers, self.provenance)
        self._run_whole = self.runner.whole_calls.run
        self._in_other_norm: Core | None = None
        self._on_cones: Core | None = None

    def on_cones(self) -> "Core":
        """Return this projector with every finite bound at zero, and with a memory of its own."""
        if not self._on_cones:
            bounds = cone_of(self.parts.bounds)
            if self.parts.fits_any_length:
                cone = Polyhedron(None, -np.inf, np.inf, bounds.lower[0], bounds.upper[0])
            else:
                cone = Polyhedron(self.polyhedron.A, *bounds)
            weights, metric = self.provenance.norm
            options = self.device, self.tol, self.workers, weights, self.precision, metric
            self._on_cones = Core(cone, *options)
        return self._on_cones

    def in_norm(self, norm: Norm) -> "Core":
        """Find a projector onto this polyhedron that has those weights or that metric."""
        for known in (self, self._in_other_norm):
            if known and is_same_norm(known.provenance.norm, norm):
                return known
        settings = self.device, self.tol, self.workers, norm[0], self.precision, norm[1]
        found = self._in_other_norm = Core(self.polyhedron, *settings)
        return found

    def arguments(self) -> tuple[Any, ...]:
        Q = self.provenance.norm[1]
        weights, Q = map(({"weights": self.weights, "metric": Q} | self._labelled_norm).get, NORMS)
        return self.polyhedron, self.device, self.tol, self.workers, weights, self.precision, Q

    def project(
        self,
        Y: AnyArray,
        warm_start: Result | AnyArray = None,
        time_limit: float | None = None,
        progress: bool | Callable[[int], None] = False,
        overrides: Overrides = (),
        mode: CallMode = USUAL,
        is_last: bool = False,
        layer: LayerHooks | None = None,
        **rules: Any,
    ) -> Result:
        """Do as `Projector.project` does, but give no warning. `rules` are fields of `Call`.

        A small call of NumPy's arrays crosses into the kernels at once. Any other is first put in
        order, and then goes to the GPU that has its arrays, or else to the host.
        """
        start = warm_start.multipliers if isinstance(warm_start, Result) else warm_start
        finds_sides, packed = layer is not None, None
        time_limit = self.seconds if time_limit is None else time_limit
        if not (rules or progress):
            packed = self._run_whole(Y, overrides, start, time_limit, finds_sides, is_last)
            if packed and not packed[0]:
                return lazy_result(packed, Y, overrides, self.provenance)
        request = Request(settings.checked_time_limit(time_limit), progress, is_last, rules)
        given, order = self._in_order(Y, overrides, start)
        is_low_rank = self.low_ranks.applies_to(given)
        if caller := self._caller_for(given, mode):
            with caller:
                if is_low_rank:
                    result, launched = self._in_low_rank_on(caller, given, request)
                else:
                    requested = layer.requested if layer else None
                    result, launched = project_on(self.runner, caller, given, request, requested)
                if layer:
                    layer.on_device(result, caller, launched)
                return result
        if is_low_rank:
            result = self._in_low_rank(given, request)
        else:
            result = self._project_on_host(given, request, packed, finds_sides)
        return result if layer else frames.labelled_like(Y, result, order)

    def gpu_for(
        self, array: AnyArray, names: Collection[str], is_backward: bool = False
    ) -> Gpu | None:
        """Return the GPU that holds that array, if it may work on a call with those arguments."""
        if (holder := gpu_holding(array)) is None:
            return None
        return self.choice.gpu_for(holder, self.engines.kernel_for(names, is_backward), array)

    def _in_order(
        self, Y: AnyArray, overrides: Overrides, start: AnyArray
    ) -> tuple[dict[str, AnyArray], Any]:
        """Return a call's arrays in the polyhedron's order, and the order that Y's columns had."""
        given = by_name(Y, overrides, start)
        for name, norm in self._labelled_norm.items():
            if given.keys().isdisjoint(NORMS) and shared_labels(norm, Y):
                given[name] = norm
        order = frames.column_order(Y, self.parts)
        return frames.in_model_order(given, self.parts), order

    def _caller_for(self, given: Mapping[str, AnyArray], mode: CallMode) -> Caller | None:
        """Return None unless the points are on a GPU, and are to be projected there."""
        if (holder := gpu_holding(Y := given["Y"])) is None:
            return None
        gpu = self.choice.for_device_batch(holder, self.engines.kernel_for(given), Y, mode.waits)
        return caller_for(gpu, Y, mode) if gpu else None

    def _in_low_rank(self, given: dict[str, AnyArray], request: Request) -> Result:
        Y, given = given["Y"], as_arguments_of(np, given)
        lifted = Lifted(self.low_ranks, given, given["Y"].shape, None)
        found = Core._project_on_host(
            lifted.projector, lifted.arguments(given), request, None, False
        )
        result = keeping(narrowed(found, lifted.m, lifted.n, np), given, self.provenance)
        return result if type(Y) is np.ndarray else converted(result, converter_to(Y))

    def _in_low_rank_on(
        self, caller: Caller, given: dict[str, AnyArray], request: Request
    ) -> tuple[Result, Mapping[str, AnyArray] | None]:
        gpu, arrays = caller.gpu, as_arguments_of(caller.gpu.cupy, given)
        lifted = Lifted(self.low_ranks, arrays, arrays["Y"].shape, gpu)
        with Caller(gpu, caller.waits) as own:
            runner, arrays = lifted.projector.runner, lifted.arguments(arrays)
            found, launched = project_on(runner, own, arrays, request, None)
        result = converted(
            narrowed(found, lifted.m, lifted.n, gpu.cupy), lambda each: caller.adopt("result", each)
        )
        return keeping(result, given, self.provenance, caller.keep), launched

    def _project_on_host(
        self, given: dict[str, AnyArray], request: Request, packed: Packed | None, finds_sides: bool
    ) -> Result:
        Y, given = given["Y"], as_arguments_of(np, given)
        is_from_host = gpu_holding(Y) is None
        if not packed and is_from_host and request.fits_one_crossing():
            packed = self.runner.run_whole(given, request, finds_sides)
        if packed and not packed[0]:
            result = lazy_result(packed, *by_place(given)[:2], self.provenance)
        else:
            result = self.runner.run_on_host(given, request, packed, may_move=is_from_host)
        return result if type(Y) is np.ndarray else converted(result, converter_to(Y))
