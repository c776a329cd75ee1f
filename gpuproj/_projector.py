"""The public entry points: `Projector` and `project`."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuproj import _frames, _native, _settings
from gpuproj._arrays import converter_to, real_array
from gpuproj._batch import Batch
from gpuproj._bounds import Bounds
from gpuproj._cuda.choice import choose_gpu
from gpuproj._cuda.runtime import as_array_of, gpu_holding
from gpuproj._derivatives.vjp import Gradients, sides_of, vector_jacobian
from gpuproj._engine import Engine
from gpuproj._polyhedron import Polyhedron
from gpuproj._progress import progress_bar
from gpuproj._result import Result
from gpuproj._stats import Timeline
from gpuproj._status import UnsolvedWarning, describe_unsolved
from gpuproj._types import AnyArray
from gpuproj._work import Call


class Projector:
    """Projects onto one polyhedron, and keeps its set-up and its factor from call to call.

    It is safe to share between threads.

    Parameters
    ----------
    P : Polyhedron
    device : {"auto", "cpu", "cuda", "cuda:N"}
    tol : float
        The relative KKT error that a solved point does not exceed.
    workers : int, optional
        The number of CPU threads, BLAS included. The default is every core.
    weights : scalar or vector, optional
        Positive w, for the norm ``sum(w * (x - y)**2)``.
    precision : {"auto", "mixed", "double"}
        On a GPU, "mixed" opens in float32, and "auto" does so where float64 is slow. Answers are
        finished and certified in float64 either way.
    """

    def __init__(
        self,
        P: Polyhedron,
        device: str = "auto",
        tol: float = 1e-9,
        workers: int | None = None,
        weights: AnyArray = None,
        precision: str = "auto",
    ) -> None:
        if not isinstance(P, Polyhedron):
            raise TypeError(f"P must be a gpuproj.Polyhedron, not {type(P).__name__}")
        self._polyhedron = P
        self._device = _settings.checked_device(device)
        self._tol = _settings.checked_tol(tol)
        self._workers = _settings.checked_workers(workers)
        self._precision = _settings.checked_precision(precision)
        self._weights = None
        if weights is not None:
            length = real_array("weights", weights).size if P._fits_any_length else P.shape[1]
            self._weights = _settings.checked_weights(weights, length)
        self._engine: Engine | None = None

    def project(
        self,
        Y: AnyArray,
        warm_start: Result | AnyArray = None,
        time_limit: float | None = None,
        progress: bool = False,
        row_lower: AnyArray = None,
        row_upper: AnyArray = None,
        lower: AnyArray = None,
        upper: AnyArray = None,
    ) -> Result:
        """Project every point of a batch. Unsolved points give one `UnsolvedWarning`.

        Parameters
        ----------
        Y : array_like
            Shape (..., n). The result keeps its leading shape, its library and its device.
        warm_start : Result or array_like, optional
            An earlier result, or multipliers of shape (..., m).
        time_limit : float, optional
            Seconds for the whole call.
        progress : bool
            Whether to show a progress bar.
        row_lower, row_upper, lower, upper : array_like, optional
            They replace the polyhedron's bounds for this call, and broadcast against the batch.
        """
        bounds = row_lower, row_upper, lower, upper
        if (
            (engine := self._engine)
            and type(Y) is np.ndarray
            and Y.shape in engine.single_shapes
            and Y.dtype.char == "d"
            and row_lower is row_upper is lower is upper is time_limit is None
            and not progress
            and not self._device.startswith("cuda")
        ):
            start = warm_start.multipliers if isinstance(warm_start, Result) else warm_start
            if result := engine.project_single(Y, start, self._tol):
                return result
        return _with_warning(self._project(Y, warm_start, time_limit, progress, bounds))

    def vjp(self, result: Result, cotangent: AnyArray) -> Gradients:
        """The gradients of ``sum(cotangent * result.x)``, exact on the face of each answer.

        Returns an object with ``y``, ``row_lower``, ``row_upper``, ``lower`` and ``upper``, each
        with one row a point. They are NaN where x is. See docs/derivatives.md for kinks.
        """
        if not isinstance(result, Result):
            raise TypeError(f"result must be a gpuproj.Result, not {type(result).__name__}")
        if _frames.column_order(result.x, self._polyhedron._variable_names):
            raise TypeError("vjp needs a result of arrays; project Y[variables].to_numpy() instead")
        engine = self._engine_for(result.x.shape)
        sides = sides_of(engine.polyhedron, result)
        return vector_jacobian(engine.face_system, sides, result.x, cotangent)

    def _project(
        self,
        Y: AnyArray,
        warm_start: Result | AnyArray = None,
        time_limit: float | None = None,
        progress: bool | Callable[[int], None] = False,
        bounds: tuple[AnyArray, ...] = (None,) * 4,
        **rules: Any,
    ) -> Result:
        """`project` without its warning, for callers that report the statuses themselves.

        `rules` are further fields of `Call`.
        """
        stop = _native.Stop(_settings.checked_time_limit(time_limit))
        call = Call(self._tol, stop, Timeline(), **rules)
        if isinstance(warm_start, Result):
            warm_start = warm_start.multipliers
        named = zip((*Bounds._fields, "warm_start"), (*bounds, warm_start), strict=True)
        given = {"Y": Y} | {name: value for name, value in named if value is not None}
        holder, order = gpu_holding(Y), _frames.column_order(Y, self._polyhedron._variable_names)
        if holder is None:
            given["Y"] = real_array("Y", Y) if order is None else real_array("Y", Y)[:, order]
        m, n = self._polyhedron.shape
        work = math.prod(given["Y"].shape) * (1 + (len(self._polyhedron._matrix.values) + m) / n)
        gpu = choose_gpu(self._device, holder, work)

        with gpu[0].cuda.Device(gpu[1]) if gpu else contextlib.nullcontext():
            xp = gpu[0] if gpu and holder is not None else np
            given = {name: as_array_of(xp, name, value) for name, value in given.items()}
            engine = self._engine_for(given["Y"].shape)
            batch = Batch(engine.polyhedron, given, xp)
            workers = self._workers or _settings.available_cores()
            with progress_bar(progress, batch.count) as advance:
                result = engine.project(batch, call, gpu, workers, advance)
            if type(Y) is not np.ndarray:
                convert = converter_to(Y)
                fields = ("x", "multipliers", "error", "certificate")
                result = replace(
                    result, **{name: convert(getattr(result, name)) for name in fields}
                )
        return _frames.labelled_like(Y, result, order)

    def _engine_for(self, shape: tuple[int, ...]) -> Engine:
        engine, P, weights = self._engine, self._polyhedron, self._weights
        length = shape[-1] if P._fits_any_length and shape else 0
        if length and (engine is None or engine.polyhedron.shape[1] != length):
            engine, P = None, P._with_length(length)
            weights = None if weights is None else _settings.checked_weights(weights, length)
        if engine is None:
            engine = self._engine = Engine(P, weights, self._precision)
        return engine

    def __reduce__(self) -> tuple[Any, ...]:
        settings = self._device, self._tol, self._workers, self._weights, self._precision
        return type(self), (self._polyhedron, *settings)

    def __repr__(self) -> str:
        return f"<Projector on {self._device} at tol {self._tol:g}: {self._polyhedron!r}>"


def project(
    Y: AnyArray,
    P: Polyhedron,
    *,
    device: str = "auto",
    tol: float = 1e-9,
    workers: int | None = None,
    weights: AnyArray = None,
    precision: str = "auto",
    warm_start: Result | AnyArray = None,
    time_limit: float | None = None,
    progress: bool = False,
    row_lower: AnyArray = None,
    row_upper: AnyArray = None,
    lower: AnyArray = None,
    upper: AnyArray = None,
) -> Result:
    """Project every point of `Y` onto `P`. See `Projector` and its `project` for the keywords."""
    projector = Projector(P, device, tol, workers, weights, precision)
    bounds = row_lower, row_upper, lower, upper
    return _with_warning(
        projector._project(Y, warm_start, time_limit, progress, bounds, is_last=True)
    )


def _with_warning(result: Result) -> Result:
    if result.status.any():
        warnings.warn(describe_unsolved(result.status), UnsolvedWarning, stacklevel=3)
    return result
