"""The public entry points: `Projector` and `project`."""

from typing import Any

from gpuproj._base.public import public
from gpuproj._base.types import AnyArray
from gpuproj._call.result import Result, with_warning
from gpuproj._derivatives.vjp import Gradients
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline.core import Core
from gpuproj._pipeline.derivatives import vector_jacobian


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
        Positive w, for the norm ``sum(w * (x - y)**2)``.
    precision : {"auto", "mixed", "double"}
        On a GPU, "mixed" opens in float32, and "auto" does so where float64 is slow. Answers are
        finished and certified in float64 either way.
    metric : array_like or sparse matrix, optional
        A positive definite Q, for the norm ``(x - y) @ Q @ (x - y)``.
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
        """
        own = row_lower, row_upper, lower, upper, A, entries
        return with_warning(self._core.project(Y, warm_start, time_limit, progress, own))

    def vjp(self, result: Result, cotangent: AnyArray) -> Gradients:
        """The gradients of ``sum(cotangent * result.x)``, exact on the face of each answer.

        Returns an object with ``y``, ``row_lower``, ``row_upper``, ``lower`` and ``upper``, each
        with one row a point, and ``A`` or ``entries`` if the call gave one.
        They are NaN where x is. See docs/derivatives.md for kinks.
        """
        return vector_jacobian(self._core, result, cotangent)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._core.arguments()

    def __repr__(self) -> str:
        core = self._core
        return f"<Projector on {core.device} at tol {core.tol:g}: {core.polyhedron!r}>"


def core_of(projector: Projector) -> Core:
    return projector._core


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
) -> Result:
    """Project every point of `Y` onto `P`. See `Projector` and its `project` for the keywords."""
    core = Core(P, device, tol, workers, weights, precision, metric)
    own = row_lower, row_upper, lower, upper, A, entries
    return with_warning(core.project(Y, warm_start, time_limit, progress, own, is_last=True))
