"""`minimize` itself: its checks, its choice of method and its result."""

import contextlib
import functools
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
from gpuproj._call.descent import ENDING, RESIDUAL, RUNNING, SCALE, STEPS, VALUE
from gpuproj._call.frames import in_model_order
from gpuproj._call.progress import progress_bar
from gpuproj._call.status import Status, UnsolvedWarning, describe_unsolved
from gpuproj._minimize.affine_scaling import AffineScaling
from gpuproj._minimize.bertsekas import Bertsekas
from gpuproj._minimize.descent import Descent
from gpuproj._minimize.method import FaceSecants, Method, SpectralProjectedGradient
from gpuproj._minimize.objective import Objective
from gpuproj._minimize.reduced_gradient import ReducedGradient
from gpuproj._minimize.region import Region
from gpuproj._model.labels import in_order
from gpuproj._model.polyhedron import Polyhedron, sized_for
from gpuproj._pipeline import Core, as_array_of, library_on

METHODS: dict[str, type[Method]] = {
    "auto": FaceSecants,
    "spg": SpectralProjectedGradient,
    "gradient-projection": Method,
    "bertsekas": Bertsekas,
    "reduced-gradient": ReducedGradient,
    "affine-scaling": AffineScaling,
}
USABLE_ERROR = 1e-8  # of a projection that rounding kept from its tighter tolerance

_ADVICE = {
    Status.INFEASIBLE: "the polyhedron is empty",
    Status.INVALID_INPUT: "x0 or its own data is not finite, or fun returned NaN however near",
    Status.INACCURATE: "no step makes progress; check fun's gradient, or loosen `tol`",
    Status.ITERATION_LIMIT: "raise `maxiter`, or go on from `x`",
    Status.TIME_LIMIT: "`time_limit` or the callback stopped it",
    Status.UNBOUNDED: "the iterates or the values ran off to infinity",
}


@public()
def minimize(
    fun: Callable[[AnyArray], Any],
    x0: AnyArray,
    P: Polyhedron,
    method: str = "auto",
    tol: float = 1e-6,
    *,
    maxiter: int = 10_000,
    time_limit: float | None = None,
    callback: Callable[[OptimizeResult], object] | None = None,
    progress: bool = False,
    device: str = "auto",
    workers: int | None = None,
    hess_diagonal: Callable[[AnyArray], AnyArray] | None = None,
    row_lower: AnyArray = None,
    row_upper: AnyArray = None,
    lower: AnyArray = None,
    upper: AnyArray = None,
    A: AnyArray = None,
    entries: AnyArray = None,
) -> OptimizeResult:
    """Minimize `fun` over `P` from every row of `x0`. See docs/minimize.md.

    Parameters
    ----------
    fun : callable
        ``fun(X) -> (values, gradients)``. X is the full batch, with the shape, the library and the
        device of `x0`, so each row may have data of its own. With PyTorch or JAX it may return
        the values alone.
    x0 : array_like
        Shape (..., n). A start outside `P` is projected first.
    method : str
        "auto", or one of the papers': "spg", "gradient-projection", "bertsekas",
        "reduced-gradient" or "affine-scaling".
    tol : float
        A row is solved once x is about this near to a stationary point, as a share of its size.
    callback : callable, optional
        Gets the present result after each step. It may raise StopIteration.
    hess_diagonal : callable, optional
        The diagonal of each row's Hessian at X. It is a hint, which only "auto" takes.
    row_lower, row_upper, lower, upper, A, entries : array_like, optional
        As in `Projector.project`.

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
    if hess_diagonal is not None and not callable(hess_diagonal):
        raise TypeError(
            f"hess_diagonal must be a function of X, not {type(hess_diagonal).__name__}"
        )
    # A projection's error must vanish beside the steps that it takes near the end.
    core = Core(P, device, float(np.clip(1e-4 * tol, 1e-13, 1e-9)), workers)
    named = {
        "Y": x0,
        "row_lower": row_lower,
        "row_upper": row_upper,
        "lower": lower,
        "upper": upper,
        "A": A,
        "entries": entries,
    }
    own = in_model_order(
        {name: each for name, each in named.items() if each is not None}, core.parts
    )
    with library_on(gpu := core.gpu_for(x0, own), x0) as xp:
        given = as_array_of(xp, "x0", in_order("x0", x0, P.variable_names))
        P, is_single = sized_for(P, given.shape), given.dtype.char == "f"
        if given.shape[-1:] != P.shape[1:]:
            raise ValueError(f"x0 must have shape (..., {P.shape[1]}), but it has {given.shape}")
        region = Region(
            core,
            P,
            gpu,
            {name: as_array_of(xp, name, each) for name, each in own.items() if name != "Y"},
        )
        chosen, start = METHODS[method](region), region.project(given.astype(float))
        status = np.where(region.to_host(start.error) <= USABLE_ERROR, 0, start.status).reshape(-1)
        objective = Objective(fun, hess_diagonal, xp, x0, start.x.shape, is_single)
        region, flat = (
            region.flattened(start.x.shape[:-1]),
            start.x.reshape(len(status), P.shape[1]),
        )
        with np.errstate(all="ignore"), progress_bar(progress, len(flat), "row") as advance:
            descent, left = (
                Descent(objective, region, chosen, flat, status, tol, maxiter),
                len(flat),
            )
            report, steps = functools.partial(_result, descent, region, objective, is_single), 0
            with contextlib.suppress(StopIteration):
                while descent.running:
                    descent.turn()
                    advance(left - (left := descent.running))
                    if callback and steps < (steps := (present := report()).nit.sum()):
                        callback(present)
                    if time.perf_counter() >= deadline:
                        break
            advance(left)
            result = report()
    if not result.success:
        warnings.warn(result.message, UnsolvedWarning, stacklevel=2)
    return result


def _result(
    descent: Descent, region: Region, objective: Objective, is_single: bool
) -> OptimizeResult:
    xp, leading, rows = region.xp, objective.leading_shape, descent.rows
    endings, steps = (region.to_host(rows.states[:, k]).reshape(leading) for k in (ENDING, STEPS))
    status = np.where(endings == RUNNING, Status.TIME_LIMIT, endings).astype(np.int8)
    is_lost = xp.asarray(descent.is_lost[:, None])
    x, units = (
        xp.where(is_lost, np.nan, each) for each in (rows.x, 1 / rows.states[:, SCALE : SCALE + 1])
    )
    return OptimizeResult(
        x=objective.to_caller(round_within(x, region.bounds(), xp), np.float32)
        if is_single
        else objective.to_caller(x),
        fun=objective.to_caller(units[:, 0] * rows.states[:, VALUE]),
        jac=objective.to_caller(units * rows.gradient),
        multipliers=objective.to_caller(units * rows.multipliers),
        residual=objective.to_caller(rows.states[:, RESIDUAL]),
        nit=steps.astype(np.int64),
        nfev=objective.evaluations,
        status=status,
        solved=status == Status.SOLVED,
        success=not status.any(),
        message=describe_unsolved(status, _ADVICE) if status.any() else "Every row was solved.",
    )
