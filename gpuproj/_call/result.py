"""What a projection returns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.public import public
from gpuproj._base.types import AnyArray, Indices, Mask
from gpuproj._call.packed import Packed, field_of
from gpuproj._call.stats import Stats, add_counts
from gpuproj._call.status import (
    Status,
    UnsolvedError,
    UnsolvedWarning,
    advice_for,
    count_statuses,
    describe_unsolved,
)


@public()
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The projections of a batch. Every array has the batch's leading shape.

    Attributes
    ----------
    x
        The projection, exactly within ``lower`` and ``upper``. NaN where a point is infeasible or
        invalid, and the best iterate where it met a limit.
    multipliers
        One for each row: positive at ``row_lower``, negative at ``row_upper``.
    status
        NumPy integers of `Status`.
    error
        The relative KKT error on the caller's own data.
    certificate
        A Farkas ray where a point is infeasible, and zeros elsewhere.
    stats
        Counts for each point, and time by stage.
    """

    x: AnyArray
    multipliers: AnyArray
    status: NDArray[np.int8]
    error: AnyArray
    certificate: AnyArray
    stats: Stats
    _bounds: dict[str, AnyArray] = field(default_factory=dict)  # those that the call brought
    _shortfall: float = np.inf  # see `advice_for`

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            """Only for what `lazy_result` has left out."""
            own = vars(self)
            if "_packed" not in own or name not in self.__dataclass_fields__:
                raise AttributeError(f"'Result' object has no attribute {name!r}")
            return own.setdefault(name, field_of(name, *own["_packed"]))

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def solved(self) -> Mask:
        """``status == Status.SOLVED``."""
        return self.status == Status.SOLVED

    def raise_for_status(self) -> None:
        """Raise `UnsolvedError` unless every point is solved."""
        if self.status.any():
            raise UnsolvedError(describe_failures(self))

    def __repr__(self) -> str:
        return f"<Result: x of shape {tuple(self.x.shape)}, {count_statuses(self.status)}>"


def lazy_result(packed: Packed, Y: AnyArray, own: tuple[AnyArray, ...]) -> Result:
    """Of a prepared call that has solved every point."""
    result = object.__new__(Result)
    attributes = result.__dict__
    attributes["x"], attributes["_packed"] = packed[1], (packed, Y, own)
    return result


def converted(result: Result, convert: Callable[[AnyArray], AnyArray]) -> Result:
    """With its real arrays in another library."""
    names = "x", "multipliers", "error", "certificate"
    return replace(result, **{name: convert(getattr(result, name)) for name in names})


def overwrite(
    result: Result, points: Indices, part: Result, xp: Any, counts: Mask | None = None
) -> None:
    """Put the answers of a flat batch, or those that it `counts`, in the place of those points."""
    kept = np.arange(len(points)) if counts is None else np.flatnonzero(counts)
    count, sources, targets = result.status.size, xp.asarray(kept), xp.asarray(points[kept])
    for name in ("x", "multipliers", "error", "certificate"):
        values = getattr(part, name)[sources]
        getattr(result, name).reshape(count, *values.shape[1:])[targets] = values
    result.status.reshape(count)[points[kept]] = part.status[kept]
    add_counts(result.stats, points, part.stats)


def given_with(result: Result) -> dict[str, AnyArray]:
    """The arrays that the result's call brought in place of the polyhedron's own."""
    return result._bounds


def is_all_solved(result: Result) -> bool:
    return "_packed" in result.__dict__ or not result.status.any()


def describe_failures(result: Result) -> str:
    return describe_unsolved(result.status, advice_for(result._shortfall))


def with_warning(result: Result) -> Result:
    """For a public function to return: the warning points at that function's caller."""
    if not is_all_solved(result):
        warnings.warn(describe_failures(result), UnsolvedWarning, stacklevel=3)
    return result
