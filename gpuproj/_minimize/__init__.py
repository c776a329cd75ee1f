"""Minimization of a smooth function over a polyhedron, for a batch of starts or objectives."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from gpuproj._base.public import public
from gpuproj._base.types import AnyArray
from gpuproj._call import settings
from gpuproj._call.answers import round_within
from gpuproj._call.progress import progress_bar
from gpuproj._call.status import Status, UnsolvedWarning, describe_unsolved
from gpuproj._minimize.affine_scaling import AffineScaling
from gpuproj._minimize.bertsekas import Bertsekas
from gpuproj._minimize.descent import Descent
from gpuproj._minimize.method import GradientProjection, Method, SpectralProjectedGradient
from gpuproj._minimize.objective import Objective
from gpuproj._minimize.reduced_gradient import ReducedGradient
from gpuproj._minimize.space import Space
from gpuproj._model.bounds import Bounds
from gpuproj._model.labels import in_order
from gpuproj._model.polyhedron import Polyhedron, sized_for
from gpuproj._pipeline import Core, as_array_of, gpu_holding, library_on

METHODS: dict[str, type[Method]] = {
    "spg": SpectralProjectedGradient,
    "gradient-projection": GradientProjection,
    "bertsekas": Bertsekas,
    "reduced-gradient": ReducedGradient,
    "affine-scaling": AffineScaling,
}

_ADVICE = {
    Status.INFEASIBLE: "the polyhedron is empty",
    Status.INVALID_INPUT: "x0 is not finite, or fun returned NaN",
    Status.INACCURATE: "no step makes progress; check fun's gradient, or loosen `tol`",
    Status.ITERATION_LIMIT: "raise `maxiter`, or go on from `x`",
    Status.TIME_LIMIT: "`time_limit` or the callback stopped it",
    Status.UNBOUNDED: "the iterates or the values ran off to infinity",
}


@public()
def minimize(
    fun: Callable[[AnyArray], tuple[AnyArray, AnyArray]],
    x0: AnyArray,
    P: Polyhedron,
    method: str = "spg",
    tol: float = 1e-6,
    *,
    maxiter: int = 10_000,
    time_limit: float | None = None,
    callback: Callable[[OptimizeResult], object] | None = None,
    progress: bool = False,
    device: str = "auto",
    workers: int | None = None,
) -> OptimizeResult:
    """Minimize `fun` over `P` from every row of `x0`. See docs/minimize.md.

    Parameters
    ----------
    fun : callable
        ``fun(X) -> (values, gradients)``. X is the full batch, with the shape, the library and the
        device of `x0`, so each row may have data of its own.
    x0 : array_like
        Shape (..., n). A start outside `P` is projected first.
    method : {"spg", "gradient-projection", "bertsekas", "reduced-gradient", "affine-scaling"}
    tol : float
        A row is solved once Luo and Tseng's residual is at most this.
    callback : callable, optional
        Gets the present result after each step. It may raise StopIteration.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x``, ``fun``, ``jac``, ``multipliers``, ``residual``, ``nit``, ``status`` and
        ``solved`` for each row, and ``success``, ``message`` and ``nfev`` for the call.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    tol, maxiter = settings.checked_tol(tol), settings.checked_count("maxiter", maxiter)
    deadline = time.perf_counter() + settings.checked_time_limit(time_limit)
    # A projection's error must vanish beside the steps that it takes near the end.
    core = Core(P, device, float(np.clip(1e-6 * tol, 1e-13, 1e-9)), workers)
    with library_on(gpu := core.choice.gpu_for(gpu_holding(x0))) as xp:
        start = as_array_of(xp, "x0", in_order("x0", x0, P.variable_names))
        P = sized_for(P, start.shape)
        if start.shape[-1:] != P.shape[1:]:
            raise ValueError(f"x0 must have shape (..., {P.shape[1]}), but it has {start.shape}")
        space, objective = Space(gpu, P, core), Objective(fun, xp, x0, start)
        if need := METHODS[method].misfit(space):
            raise ValueError(f"method {method!r} needs {need}. 'spg' fits every polyhedron")
        flat = start.reshape(-1, P.shape[1]).astype(float)
        noise = max(10 * core.tol, 10 * float(np.finfo(objective.dtype).eps))
        dtype = np.float32 if start.dtype.char == "f" else float
        with np.errstate(all="ignore"), progress_bar(progress, len(flat), "row") as advance:
            descent, done = Descent(objective, METHODS[method](space), flat, tol, noise), 0
            descent.propose(maxiter)
            with contextlib.suppress(StopIteration):
                while descent.running.any() and time.perf_counter() < deadline:
                    has_moved = descent.try_step()
                    descent.propose(maxiter)
                    advance(-done + (done := int((~descent.running).sum())))
                    if callback and has_moved:
                        callback(_result(descent, space, objective, dtype))
            advance(len(flat) - done)
            result = _result(descent, space, objective, dtype)
    if not result.success:
        warnings.warn(result.message, UnsolvedWarning, stacklevel=2)
    return result


def _result(descent: Descent, space: Space, objective: Objective, dtype: Any) -> OptimizeResult:
    xp, leading = space.xp, objective.leading_shape
    status = (
        np.where(descent.running, Status.TIME_LIMIT, descent.status)
        .astype(np.int8)
        .reshape(leading)
    )
    x = xp.where(xp.asarray(descent.is_lost[:, None]), np.nan, descent.x)
    if dtype is np.float32:
        x = round_within(x, Bounds(space.row_lower, space.row_upper, space.lower, space.upper), xp)
    return OptimizeResult(
        x=objective.to_caller(x, dtype),
        fun=objective.to_caller(np.where(descent.is_lost, np.nan, descent.value)),
        jac=objective.to_caller(descent.gradient),
        multipliers=objective.to_caller(descent.multipliers / space.norms),
        residual=objective.to_caller(descent.residual),
        nit=descent.iterations.reshape(leading).copy(),
        nfev=descent.evaluations,
        status=status,
        solved=status == Status.SOLVED,
        success=not status.any(),
        message=describe_unsolved(status, _ADVICE) if status.any() else "Every row was solved.",
    )
