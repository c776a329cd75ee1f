"""What a projection returns."""

import operator
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.arrays import copy_of, real_array
from gpuproj._base.public import public
from gpuproj._base.types import AnyArray, Indices, Mask
from gpuproj._call.arguments import TERMS, Overrides, ending_of
from gpuproj._call.packed import Packed, field_of, kept_of
from gpuproj._call.provenance import Norm, Provenance, fingerprint_of
from gpuproj._call.stats import Stats, add_counts, reshaped_stats
from gpuproj._call.status import (
    Status,
    UnsolvedError,
    UnsolvedWarning,
    advice_for,
    count_statuses,
    describe_unsolved,
)
from gpuproj._model.bounds import with_infinities
from gpuproj._model.conflict import Conflict, conflict_of
from gpuproj._model.matrix import to_matrix
from gpuproj._model.polyhedron import Parts, Polyhedron, parts_of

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
    _polyhedron: Polyhedron | None = None  # for `conflict`
    # Results from before release 0.4 have neither of these.
    _norm: Norm | None = None  # its projector's
    _fingerprint: str | None = None  # of the polyhedron, which a pickle may leave out

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            """Form a field that `lazy_result` or `device_result` has left out."""
            own = vars(self)
            if name in self.__dataclass_fields__:
                if "_packed" in own:
                    return own.setdefault(name, field_of(name, *own["_packed"]))
                if "_read" in own:
                    status, stats, own["_shortfall"] = own["_read"]()
                    return status if name == "status" else stats
            raise AttributeError(f"'Result' object has no attribute {name!r}")

    def __getstate__(self) -> dict[str, Any]:
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        if self._polyhedron is not None:
            state["_fingerprint"] = fingerprint_of(self._polyhedron)
        return state if (self.status == Status.INFEASIBLE).any() else state | {"_polyhedron": None}

    @property
    def solved(self) -> Mask:
        """Whether each point's status is ``Status.SOLVED``."""
        return self.status == Status.SOLVED

    def raise_for_status(self) -> None:
        """Raise `UnsolvedError` unless every point is solved."""
        if self.status.any():
            raise UnsolvedError(describe_failures(self))

    def conflict(self, index: int | tuple[int, ...] | None = None) -> Conflict:
        """Explain why the set of the point at `index` is empty, by default the first such point."""
        places = np.argwhere(self.status == Status.INFEASIBLE)
        if index is None and not len(places):
            raise ValueError("no point is INFEASIBLE, so there is no conflict")
        at = tuple(map(operator.index, places[0] if index is None else np.atleast_1d(index)))
        if len(at) != self.status.ndim:
            raise ValueError(f"index {index} is no point of a batch of shape {self.status.shape}")
        if (status := Status(self.status[at])) != Status.INFEASIBLE:
            raise ValueError(f"the point at {index} is {status.name}, so it has no conflict")
        if self._polyhedron is None:
            raise ValueError("this result is from before release 0.3; project the point again")
        parts = _parts_at(self._polyhedron, self._bounds, self.status.shape, at)
        return conflict_of(parts, real_array("certificate", self.certificate[at]), at)

    def __repr__(self) -> str:
        return f"<Result: x of shape {tuple(self.x.shape)}, {count_statuses(self.status)}>"


def _parts_at(
    P: Polyhedron, given: dict[str, AnyArray], leading: tuple[int, ...], at: tuple[int, ...]
) -> Parts:
    """Return the polyhedron that one point was projected onto, given the call's arrays."""
    parts = parts_of(P)

    def own(name: str) -> AnyArray:
        shape = *leading, *ending_of(name, parts.matrix)
        return np.broadcast_to(real_array(name, given[name]), shape)[at]

    sides = {name: with_infinities(own(name)) for name in given.keys() & parts.bounds._fields}
    matrix = to_matrix(own("A")) if "A" in given else parts.matrix
    if "entries" in given:
        matrix = matrix.with_values(own("entries").astype(float))
    return parts._replace(matrix=matrix, bounds=parts.bounds._replace(**sides))


def lazy_result(
    packed: Packed, Y: AnyArray, overrides: Overrides, provenance: Provenance
) -> Result:
    """Wrap a call that has solved every point in one crossing. Its fields are formed when read."""
    result = object.__new__(Result)
    attributes = result.__dict__
    attributes["x"], attributes["_packed"] = packed[1], (packed, Y, overrides)
    attributes["_polyhedron"], attributes["_norm"] = provenance
    return result


def device_result(
    arrays: Iterable[AnyArray], read: Callable[[], Reading], is_queued: bool
) -> Result:
    """Make a result whose `REAL_FIELDS` are on a GPU.

    The other fields are `read` on first use, which waits for the device if the call `is_queued`.
    """
    result = object.__new__(Result)
    vars(result).update(zip(REAL_FIELDS, arrays, strict=True), _read=read, _is_queued=is_queued)
    return result


def packed_in(result: Result) -> Packed | None:
    """Return what the kernels gave, if the call solved every point in one crossing."""
    found = result.__dict__.get("_packed")
    return found and found[0]


def is_queued(result: Result) -> bool:
    """Tell whether the result's call returned without waiting for the device."""
    return bool(vars(result).get("_is_queued"))


def keeping(
    result: Result,
    given: Mapping[str, AnyArray],
    provenance: Provenance,
    keep: Callable[[AnyArray], AnyArray] | None = None,
) -> Result:
    """Let a new result hold on to what it needs of its call's arrays, each by way of `keep`.

    If a set is empty it copies what `conflict` will read, so that the caller may refill that.
    """
    kept = {name: keep(each) if keep else each for name, each in kept_of(given).items()}
    if kept and not is_queued(result) and (result.status == Status.INFEASIBLE).any():
        kept = {
            name: each if name in ("Y", *TERMS) else copy_of(each) for name, each in kept.items()
        }
    vars(result).update(_bounds=kept, _polyhedron=provenance.polyhedron, _norm=provenance.norm)
    return result


def reshaped(result: Result, shape: tuple[int, ...]) -> Result:
    """Give the result of a flat batch that leading shape."""
    arrays = {name: getattr(result, name) for name in (*REAL_FIELDS, "status")}
    shaped = {name: each.reshape(shape + each.shape[1:]) for name, each in arrays.items()}
    return replace(result, **shaped, stats=reshaped_stats(result.stats, shape))


def norm_of(result: Result, P: Polyhedron) -> Norm | None:
    """Return the norm of the result's projector, if known. Its polyhedron must be P."""
    own = result._polyhedron
    if own is not P:
        fingerprint = result._fingerprint if own is None else fingerprint_of(own)
        if fingerprint not in (None, fingerprint_of(P)):
            raise ValueError("result comes from another polyhedron than this projector's")
    return result._norm


def converted(result: Result, convert: Callable[[AnyArray], AnyArray]) -> Result:
    """Return the result with its real arrays in another library. Unread fields stay unread."""
    arrays = {name: convert(getattr(result, name)) for name in REAL_FIELDS}
    vars(found := object.__new__(Result)).update(vars(result), **arrays)
    return found


def narrowed(result: Result, m: int, n: int, xp: Any) -> Result:
    """Keep the first rows and variables of a result. Unread statuses stay unread."""
    own = vars(found := converted(result, lambda array: array))
    if own.pop("_packed", None):
        own.update(status=result.status, stats=result.stats)
    for name, width in (("x", n), ("multipliers", m), ("certificate", m)):
        own[name] = xp.ascontiguousarray(own[name][..., :width])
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
    """Return the arrays that the result's call brought in place of the polyhedron's own."""
    return result._bounds


def is_all_solved(result: Result) -> bool:
    """Tell whether every point is known to be solved, which it never is in a queued result."""
    return "_packed" in result.__dict__ or not (is_queued(result) or result.status.any())


def describe_failures(result: Result) -> str:
    return describe_unsolved(result.status, advice_for(result._shortfall))


def with_warning(result: Result) -> Result:
    """Warn of unsolved points at the caller of a public function, and return the result."""
    if not (is_all_solved(result) or is_queued(result)):
        warnings.warn(describe_failures(result), UnsolvedWarning, stacklevel=3)
    return result
