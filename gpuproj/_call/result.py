"""What a projection returns."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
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

REAL_FIELDS = "x", "multipliers", "error", "certificate"
Reading = tuple[NDArray[np.int8], Stats, float]  # a result's status, stats and shortfall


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
        NumPy integers of `Status`. After ``wait=False``, to read it waits for the GPU.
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
            """Only for what `lazy_result` or `device_result` has left out."""
            own = vars(self)
            if name in self.__dataclass_fields__:
                if "_packed" in own:
                    return own.setdefault(name, field_of(name, *own["_packed"]))
                if "_read" in own:
                    status, stats, own["_shortfall"] = own["_read"]()
                    return status if name == "status" else stats
            raise AttributeError(f"'Result' object has no attribute {name!r}")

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


def device_result(
    arrays: Iterable[AnyArray], read: Callable[[], Reading], is_queued: bool
) -> Result:
    """Of the `REAL_FIELDS`. If it `is_queued`, to `read` the others waits for the device."""
    result = object.__new__(Result)
    vars(result).update(zip(REAL_FIELDS, arrays, strict=True), _read=read, _is_queued=is_queued)
    return keeping(result, {})


def is_queued(result: Result) -> bool:
    """Whether its call returned without waiting for the device."""
    return bool(vars(result).get("_is_queued"))


def keeping(result: Result, given: dict[str, AnyArray]) -> Result:
    """For a new result, to keep those arrays of its call."""
    vars(result)["_bounds"] = given
    return result


def converted(result: Result, convert: Callable[[AnyArray], AnyArray]) -> Result:
    """With its real arrays in another library. What is unread stays so."""
    arrays = {name: convert(getattr(result, name)) for name in REAL_FIELDS}
    vars(found := object.__new__(Result)).update(vars(result), **arrays)
    return found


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
    """Of a queued result, that is not known."""
    return "_packed" in result.__dict__ or not (is_queued(result) or result.status.any())


def describe_failures(result: Result) -> str:
    return describe_unsolved(result.status, advice_for(result._shortfall))


def with_warning(result: Result) -> Result:
    """For a public function to return: the warning points at that function's caller."""
    if not (is_all_solved(result) or is_queued(result)):
        warnings.warn(describe_failures(result), UnsolvedWarning, stacklevel=3)
    return result
