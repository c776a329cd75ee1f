"""The projection as the rest of the package uses it: it reports statuses, and never warns."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuproj import _native
from gpuproj._base.arrays import converter_to, real_array
from gpuproj._base.types import AnyArray
from gpuproj._call import frames, settings
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.progress import progress_bar
from gpuproj._call.result import Result
from gpuproj._call.stats import Timeline
from gpuproj._cuda.runtime import as_array_of, gpu_holding
from gpuproj._derivatives.faces import FaceSystem, Sides
from gpuproj._derivatives.vjp import Gradients, sides_of, vector_jacobian
from gpuproj._model.bounds import Bounds
from gpuproj._model.polyhedron import Polyhedron, parts_of, sized_for
from gpuproj._pipeline.choice import choose_gpu
from gpuproj._pipeline.engine import Engine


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
    ) -> None:
        self._parts = parts_of(P)
        self.polyhedron = P
        self.device = settings.checked_device(device)
        self.tol = settings.checked_tol(tol)
        self.workers = settings.checked_workers(workers)
        self.precision = settings.checked_precision(precision)
        self.weights = None
        if weights is not None:
            length = (
                real_array("weights", weights).size if self._parts.fits_any_length else P.shape[1]
            )
            self.weights = settings.checked_weights(weights, length)
        self._engine: Engine | None = None

    def arguments(self) -> tuple[Any, ...]:
        return self.polyhedron, self.device, self.tol, self.workers, self.weights, self.precision

    def project_single(self, Y: AnyArray, warm_start: Result | AnyArray) -> Result | None:
        """The short way for one more lone point, where there is one."""
        engine = self._engine
        fits = engine and type(Y) is np.ndarray and Y.shape in engine.single_shapes
        if not (engine and fits and Y.dtype.char == "d") or self.device.startswith("cuda"):
            return None
        start = warm_start.multipliers if isinstance(warm_start, Result) else warm_start
        return engine.project_single(Y, start, self.tol)

    def project(
        self,
        Y: AnyArray,
        warm_start: Result | AnyArray = None,
        time_limit: float | None = None,
        progress: bool | Callable[[int], None] = False,
        bounds: tuple[AnyArray, ...] = (None,) * 4,
        **rules: Any,
    ) -> Result:
        """As `Projector.project`. `rules` are further fields of `Call`."""
        stop = _native.Stop(settings.checked_time_limit(time_limit))
        call = Call(self.tol, stop, Timeline(), **rules)
        if isinstance(warm_start, Result):
            warm_start = warm_start.multipliers
        named = zip((*Bounds._fields, "warm_start"), (*bounds, warm_start), strict=True)
        given = {"Y": Y} | {name: value for name, value in named if value is not None}
        holder, order = gpu_holding(Y), frames.column_order(Y, self._parts.variable_names)
        if holder is None:
            given["Y"] = real_array("Y", Y) if order is None else real_array("Y", Y)[:, order]
        m, n = self.polyhedron.shape
        work = math.prod(given["Y"].shape) * (1 + (len(self._parts.matrix.values) + m) / n)
        gpu = choose_gpu(self.device, holder, work)

        with gpu[0].cuda.Device(gpu[1]) if gpu else contextlib.nullcontext():
            xp = gpu[0] if gpu and holder is not None else np
            given = {name: as_array_of(xp, name, value) for name, value in given.items()}
            engine = self._engine_for(given["Y"].shape)
            batch = Batch(engine.polyhedron, given, xp)
            workers = self.workers or settings.available_cores()
            with progress_bar(progress, batch.count) as advance:
                result = engine.project(batch, call, gpu, workers, advance)
            if type(Y) is not np.ndarray:
                convert = converter_to(Y)
                fields = ("x", "multipliers", "error", "certificate")
                result = replace(
                    result, **{name: convert(getattr(result, name)) for name in fields}
                )
        return frames.labelled_like(Y, result, order)

    def _engine_for(self, shape: tuple[int, ...]) -> Engine:
        engine, P, weights = self._engine, self.polyhedron, self.weights
        length = shape[-1] if self._parts.fits_any_length and shape else 0
        if length and (engine is None or engine.polyhedron.shape[1] != length):
            engine, P = None, sized_for(P, shape)
            weights = None if weights is None else settings.checked_weights(weights, length)
        if engine is None:
            engine = self._engine = Engine(P, weights, self.precision)
        return engine

    def vjp(self, result: Result, cotangent: AnyArray) -> Gradients:
        if not isinstance(result, Result):
            raise TypeError(f"result must be a gpuproj.Result, not {type(result).__name__}")
        if frames.column_order(result.x, self._parts.variable_names):
            raise TypeError("vjp needs a result of arrays; project Y[variables].to_numpy() instead")
        engine = self._engine_for(result.x.shape)
        sides = sides_of(engine.polyhedron, result)
        return vector_jacobian(engine.face_system, sides, result.x, cotangent)

    def sides_of(self, result: Result) -> Sides:
        """The face of each answer."""
        return sides_of(self._engine_for(result.x.shape).polyhedron, result)

    def face_system(self, shape: tuple[int, ...]) -> FaceSystem:
        """For points of that shape."""
        return self._engine_for(shape).face_system
