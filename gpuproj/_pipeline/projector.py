"""The public entry points: `Projector` and `project`."""

import time
from typing import Any

from gpuproj._base.arrays import real_array
from gpuproj._base.public import public
from gpuproj._base.types import AnyArray
from gpuproj._call.arguments import ARGUMENTS, BOTH_NORMS
from gpuproj._call.result import Result, with_warning
from gpuproj._call.settings import checked_time_limit
from gpuproj._cuda.callers import USUAL, WITHOUT_WAIT
from gpuproj._derivatives.vjp import Gradients
from gpuproj._model.low_rank import LowRank, is_shared
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline.core import Core
from gpuproj._pipeline.gradients import vector_jacobian
from gpuproj._pipeline.inward import is_inward


@public()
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
        w, for the norm ``sum(w * (x - y)**2)``. A variable with a weight of 0 moves at no cost.
    precision : {"auto", "mixed", "double"}
        On a GPU, "mixed" opens in float32, and "auto" does so where float64 is slow. Answers are
        finished and certified in float64 either way.
    metric : array_like, sparse matrix or LowRank, optional
        A positive semidefinite Q, for the norm ``(x - y) @ Q @ (x - y)``.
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
    ) -> None:
        self._core = Core(P, device, tol, workers, weights, precision, metric)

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
        A: AnyArray = None,
        entries: AnyArray = None,
        weights: AnyArray = None,
        metric: AnyArray = None,
        penalty: AnyArray = None,
        wait: bool = True,
        cost: AnyArray = None,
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
        A, entries : array_like, optional
            The matrix for this call, likewise: dense, of shape (..., m, n), or the values on the
            polyhedron's own pattern, of shape (..., nnz) and in the order of ``P.A.data``.
        weights, metric : array_like, optional
            The norm for this call, of shape (..., n) or (..., n, n), in the projector's place.
        penalty : array_like, optional
            Shape (..., m). A row may leave its bounds at that price a unit. Infinity keeps it hard.
        wait : bool
            With False, a call on arrays on a GPU returns once its work is queued, and gives no
            warning. A point that the GPU cannot finish alone is then ``ITERATION_LIMIT``.
        cost : array_like, optional
            Shape (..., n). It adds ``cost @ x`` to half the squared distance.
        """
        overrides = row_lower, row_upper, lower, upper, A, entries, weights, metric, penalty, cost
        mode = USUAL if wait else WITHOUT_WAIT
        return with_warning(
            self._core.project(Y, warm_start, time_limit, progress, overrides, mode)
        )

    def vjp(self, result: Result, cotangent: AnyArray, backward: str = "exact") -> Gradients:
        """Return the gradients of ``sum(cotangent * result.x)``, exact on each answer's face.

        Returns an object with ``y``, ``row_lower``, ``row_upper``, ``lower`` and ``upper``, each
        with one row a point, and whichever of ``A``, ``entries``, ``weights``, ``metric``,
        ``penalty`` and ``cost`` the call gave. They are NaN where x is.
        With ``backward="inward"``, that for y lets x leave its face. See docs/derivatives.md.
        """
        return vector_jacobian(self._core, result, cotangent, is_inward(backward))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._core.arguments()

    def __repr__(self) -> str:
        core = self._core
        return f"<Projector on {core.device} at tol {core.tol:g}: {core.polyhedron!r}>"


def core_of(projector: Projector) -> Core:
    return projector._core


def split_norms(
    weights: AnyArray, metric: AnyArray
) -> tuple[tuple[AnyArray, AnyArray], tuple[AnyArray, AnyArray]]:
    """Split weights and a metric between a projector, which is faster for them, and its call."""
    if weights is not None and metric is not None:
        raise ValueError(BOTH_NORMS)
    if isinstance(metric, LowRank):
        both = (None, metric), (None, None)
        return both if is_shared(metric) else (both[1], both[0])
    name, norm = ("weights", weights) if metric is None else ("metric", metric)
    if norm is None or len(
        norm.shape if hasattr(norm, "shape") else real_array(name, norm).shape
    ) <= len(ARGUMENTS[name].axes):
        return (weights, metric), (None, None)
    return (None, None), (weights, metric)


@public()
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
    metric: AnyArray = None,
    A: AnyArray = None,
    entries: AnyArray = None,
    penalty: AnyArray = None,
    wait: bool = True,
    cost: AnyArray = None,
) -> Result:
    """Project every point of `Y` onto `P`. See `Projector` and its `project` for the keywords."""
    (shared, norms), start = split_norms(weights, metric), time.perf_counter()
    core = Core(P, device, tol, workers, shared[0], precision, shared[1])
    if time_limit is not None:
        time_limit = max(checked_time_limit(time_limit) - (time.perf_counter() - start), 0)
    overrides = row_lower, row_upper, lower, upper, A, entries, *norms, penalty, cost
    mode = USUAL if wait else WITHOUT_WAIT
    return with_warning(
        core.project(Y, warm_start, time_limit, progress, overrides, mode, is_last=True)
    )
