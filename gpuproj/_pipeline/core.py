"""The projection as the rest of the package uses it: it reports statuses, and never warns."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpuproj import _native
from gpuproj._base.arrays import converter_to, real_array, warn_if_trainable
from gpuproj._base.blas import blas_within
from gpuproj._base.types import AnyArray
from gpuproj._call import frames, settings
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.progress import progress_bar
from gpuproj._call.result import Result
from gpuproj._call.stats import Timeline
from gpuproj._cuda.runtime import as_array_of, gpu_holding, library_on
from gpuproj._model.labels import in_order
from gpuproj._model.metric import Metric
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline.choice import Choice
from gpuproj._pipeline.engines import AnyEngine, Engines

OWN_NAMES = ("row_lower", "row_upper", "lower", "upper", "A", "entries")
_NO_GRADIENT = "No keyword gives it one: to learn a scaling, scale y and pass the scaled `A=`"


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
                raise ValueError(
                    "weights and metric both set the norm: give metric=diag(weights), or one of "
                    "them"
                )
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
        self.engines = Engines(P, self.weights, self.metric, self.precision)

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
        stop = _native.Stop(settings.checked_time_limit(time_limit))
        call = Call(self.tol, stop, Timeline(), **rules)
        given = {"Y": Y} | {
            name: each for name, each in zip(OWN_NAMES, own, strict=False) if each is not None
        }
        if warm_start is not None:
            given["warm_start"] = (
                warm_start.multipliers if isinstance(warm_start, Result) else warm_start
            )
        holder, order = gpu_holding(Y), None
        if "pandas" in sys.modules:
            order, given = (
                frames.column_order(Y, self.parts),
                frames.in_model_order(given, self.parts),
            )
        gpu = None if holder is None else self.choice.for_device_batch(holder)
        with library_on(gpu) as xp, blas_within(self.workers):
            given = {name: as_array_of(xp, name, value) for name, value in given.items()}
            engine, batch = self.batch_of(given, xp)
            if holder is None and self.device != "cpu":
                work = engine.expected_cpu_work(batch, call)
                gpu = self.choice.for_host_batch(batch, work, self.threads())
            with progress_bar(progress, batch.count) as advance:
                result = engine.project(batch, call, gpu, self.threads(), advance)
            self.choice.learn(result)
            if brought := {name: given[name] for name in OWN_NAMES if name in given}:
                result = replace(result, _bounds=brought)
            if type(Y) is not np.ndarray:
                convert = converter_to(Y)
                fields = ("x", "multipliers", "error", "certificate")
                result = replace(
                    result, **{name: convert(getattr(result, name)) for name in fields}
                )
        return frames.labelled_like(Y, result, order)

    def batch_of(self, given: Mapping[str, AnyArray], xp: Any) -> tuple[AnyEngine, Batch]:
        """The engine for those arrays of `xp`, and the batch with the matrix in its form."""
        engine, entries = self.engines.for_call(given, tuple(given["Y"].shape), xp)
        if entries is not None:
            given = {name: array for name, array in given.items() if name not in ("A", "entries")}
            if engine.model.is_pattern:
                given["entries"] = entries
            else:  # it may still add axes to the batch
                leading = np.broadcast_shapes(entries.shape[:-1], given["Y"].shape[:-1])
                given["Y"] = xp.broadcast_to(given["Y"], (*leading, *given["Y"].shape[-1:]))
        return engine, Batch(engine.model.matrix, engine.model.bounds, given, xp)

    def threads(self) -> int:
        return self.workers or settings.available_cores()
