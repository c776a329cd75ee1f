"""`linprog` itself: its checks and its result."""

import math
import time
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.arrays import converter_to, real_array
from gpuproj._base.blas import with_blas_limit
from gpuproj._base.limits import require_result_size
from gpuproj._base.public import public
from gpuproj._base.types import AnyArray, Mask
from gpuproj._call import settings
from gpuproj._call.arguments import by_name
from gpuproj._call.batch import Batch
from gpuproj._call.frames import in_model_order
from gpuproj._call.progress import progress_bar
from gpuproj._call.status import (
    Status,
    UnsolvedError,
    UnsolvedWarning,
    count_statuses,
    describe_unsolved,
)
from gpuproj._linprog.stages import Stages
from gpuproj._model.labels import in_order
from gpuproj._model.polyhedron import Polyhedron, parts_of, sized_for

_ADVICE = {
    Status.INFEASIBLE: "the polyhedron is empty, as `certificate` proves",
    Status.UNBOUNDED: "the objective falls without end along `direction`",
    Status.INVALID_INPUT: "a cost is NaN or infinite, or a bound is NaN or crosses its partner",
    Status.INACCURATE: "rounding kept `error` above `tol`; loosen `tol` or rescale the model",
    Status.TIME_LIMIT: "raise `time_limit`, or continue with `warm_start`",
}


@public()
@dataclass(frozen=True, eq=False, repr=False)
class LinearResult:
    """What `linprog` returns, in the batch's leading shape. See docs/linprog.md."""

    x: AnyArray
    fun: AnyArray
    multipliers: AnyArray
    status: NDArray[np.int8]
    error: AnyArray
    certificate: AnyArray
    direction: AnyArray
    iterations: NDArray[np.int64]

    @property
    def solved(self) -> Mask:
        return self.status == Status.SOLVED

    def raise_for_status(self) -> None:
        if self.status.any():
            raise UnsolvedError(describe_unsolved(self.status, _ADVICE))

    def __repr__(self) -> str:
        return f"<LinearResult: x of shape {tuple(self.x.shape)}, {count_statuses(self.status)}>"


@public()
def linprog(
    C: AnyArray,
    P: Polyhedron,
    *,
    tol: float = 1e-9,
    warm_start: LinearResult | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    progress: bool = False,
    row_lower: AnyArray = None,
    row_upper: AnyArray = None,
    lower: AnyArray = None,
    upper: AnyArray = None,
) -> LinearResult:
    """Minimize ``c @ x`` over `P`, for every row c of `C`, which has shape (..., n).

    A row is SOLVED, INFEASIBLE or UNBOUNDED only once that is verified on the data given, to the
    relative error `tol`. `warm_start` is an earlier result that broadcasts against the batch.
    The four bounds replace the polyhedron's, and broadcast too.
    """
    deadline = time.perf_counter() + settings.checked_time_limit(time_limit)
    costs = real_array("C", in_order("C", C, parts_of(P).variable_names))
    P = sized_for(P, costs.shape)
    (m, n), leading = P.shape, costs.shape[:-1]
    if costs.shape[-1:] != (n,):
        raise ValueError(f"C must have shape (..., {n}), one cost a row, but it has {costs.shape}")
    require_result_size(math.prod(leading), 8 * (3 * n + 2 * m + 4), "C")
    given = in_model_order(by_name(C, (row_lower, row_upper, lower, upper), None), parts_of(P))
    limits = {name: real_array(name, each) for name, each in given.items() if name != "Y"}
    batch = Batch(parts_of(P).matrix, parts_of(P).bounds, {"Y": costs, **limits})
    costs, leading = batch.table("Y"), batch.shape
    start = None
    if warm_start is not None:
        if not isinstance(warm_start, LinearResult):
            raise TypeError(
                f"warm_start must be a result of linprog, not {type(warm_start).__name__}"
            )
        try:
            start = tuple(
                np.broadcast_to(real_array("warm_start", part), (*leading, k)).reshape(
                    len(costs), k
                )
                for part, k in ((warm_start.x, n), (warm_start.multipliers, m))
            )
        except ValueError:
            raise ValueError(f"warm_start does not broadcast against {(*leading, n)}") from None

    solver = Stages(
        P, batch, settings.checked_tol(tol), settings.checked_workers(workers), deadline
    )
    with (
        np.errstate(all="ignore"),
        progress_bar(progress, len(costs), "program") as advance,
    ):
        found = with_blas_limit(workers, solver.solve, start, advance)
    convert = converter_to(C)
    fields = {
        name: array.reshape(leading + array.shape[1:]) for name, array in found._asdict().items()
    }
    on_host = {name: fields.pop(name) for name in ("status", "iterations")}
    result = LinearResult(**on_host, **{name: convert(array) for name, array in fields.items()})
    if result.status.any():
        warnings.warn(describe_unsolved(result.status, _ADVICE), UnsolvedWarning, stacklevel=2)
    return result
