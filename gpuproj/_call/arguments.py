"""The arrays that a call may bring, in one table.

The checks, the labels, Dask, both layers and the kernels all read it. A new argument needs a line
here, a field in kernels/cpu/base/given.h and in kernels/cuda/arguments.cuh, and its keyword in the
public functions.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpuproj import _native
from gpuproj._base.types import AnyArray
from gpuproj._model.low_rank import LowRank
from gpuproj._model.matrix import Matrix

ROWS, VARIABLES, RANK = "rows", "variables", "rank"
ENTRIES = "entries"  # of the matrix


class Argument(NamedTuple):
    """One array of a call. Axes before its own `axes` broadcast against those of the batch."""

    name: str
    axes: tuple[str, ...]
    may_be_scalar: bool = False  # so that one number stands for all of its own axis
    is_limit: bool = False  # so that a magnitude of 1e20 or more means infinity
    chooses_plan: bool = False  # so that calls with it need another set-up than those without
    adds_points: bool = True  # whether its leading axes may enlarge the batch

    @property
    def carried_as(self) -> str:
        """Return the argument's name in a batch, where a dense matrix is a pattern's entries."""
        return "entries" if self.name == "A" else self.name

    def ending(self, m: int, n: int, entries: int) -> tuple[int, ...]:
        """Return the lengths of its own axes, for a matrix of those sizes."""
        return tuple(
            [m if axis == ROWS else n if axis == VARIABLES else entries for axis in self.axes]
        )


ARGUMENTS = {
    each.name: each
    for each in (
        Argument("Y", (VARIABLES,)),
        Argument("row_lower", (ROWS,), may_be_scalar=True, is_limit=True),
        Argument("row_upper", (ROWS,), may_be_scalar=True, is_limit=True),
        Argument("lower", (VARIABLES,), may_be_scalar=True, is_limit=True),
        Argument("upper", (VARIABLES,), may_be_scalar=True, is_limit=True),
        Argument("A", (ROWS, VARIABLES), chooses_plan=True),
        Argument("entries", (ENTRIES,), chooses_plan=True),
        Argument("weights", (VARIABLES,), may_be_scalar=True, chooses_plan=True),
        Argument("metric", (VARIABLES, VARIABLES), chooses_plan=True),
        Argument("penalty", (ROWS,), may_be_scalar=True, is_limit=True, chooses_plan=True),
        Argument("cost", (VARIABLES,), may_be_scalar=True, chooses_plan=True),
        Argument("warm_start", (ROWS,), adds_points=False),
    )
}
_native.declare_arguments(ARGUMENTS.values())

# Those that change the problem. A tuple of `overrides` has them in this order, and may end early.
OVERRIDES = tuple(ARGUMENTS)[1:-1]
# A `LowRank` travels as "weights" and this, whose last axis has any length. No kernel sees it.
ARGUMENTS["factor"] = Argument("factor", (VARIABLES, RANK))
LIMITS = tuple(name for name, each in ARGUMENTS.items() if each.is_limit)
MATRICES, NORMS = ("A", "entries"), ("weights", "metric")
TERMS = (*NORMS, "penalty", "cost")  # of the objective
FACE_DATA = (*MATRICES, *NORMS, "factor")  # what the linear system on a face depends on

BOTH_MATRICES = "A and entries both replace the matrix, so give only one of them"
BOTH_NORMS = "weights and metric both set the norm: give metric=diag(weights), or one of them"

Overrides = tuple[AnyArray, ...]


def by_name(Y: AnyArray, overrides: Overrides, start: AnyArray) -> dict[str, AnyArray]:
    """Name the arrays that a call has brought."""
    named = *zip(OVERRIDES, overrides, strict=False), ("warm_start", start)
    given = {"Y": Y} | {name: each for name, each in named if each is not None}
    if isinstance(metric := given.get("metric"), LowRank):
        require_compatible(given)
        del given["metric"]
        given |= {"weights": metric.diagonal, "factor": metric.factor}
    return given


def by_place(given: Mapping[str, AnyArray]) -> tuple[AnyArray, Overrides, AnyArray]:
    """Return Y, the overrides and the start, which undoes `by_name`."""
    if "factor" in given:
        given = {**given, "weights": None, "metric": LowRank(given["weights"], given["factor"])}
    return given["Y"], tuple(map(given.get, OVERRIDES)), given.get("warm_start")


def ending_of(name: str, matrix: Matrix) -> tuple[int, ...]:
    """Return the lengths of that argument's own axes, for a polyhedron with that matrix."""
    return ARGUMENTS[name].ending(matrix.m, matrix.n, len(matrix.values))


def require_compatible(given: Mapping[str, AnyArray]) -> None:
    """Raise a ValueError if two of the arguments exclude each other."""
    for names, message in ((MATRICES, BOTH_MATRICES), (NORMS, BOTH_NORMS)):
        if all(given.get(name) is not None for name in names):
            raise ValueError(message)


def joint_leading_shape(
    name: str,
    shape: tuple[int, ...],
    ending: tuple[int, ...],
    leading: tuple[int, ...],
    may_add: bool = False,
) -> tuple[int, ...]:
    """Check an argument's shape, and return the batch's `leading` shape once it has joined.

    With `may_add`, even a start may add axes, as it does where `vmap` has taken some from Y.
    """
    argument, shape = ARGUMENTS[name], tuple(shape)
    if shape[-len(ending) :] != ending and not (
        argument.may_be_scalar and shape[-1:] in ((), (1,))
    ):
        lengths = ", ".join(map(str, ending))
        raise ValueError(f"{name} must have shape (..., {lengths}), but its shape is {shape}")
    if (own := shape[: -len(ending)]) in ((), leading):
        return leading
    try:
        joint = np.broadcast_shapes(leading, own)
    except ValueError:
        joint = None
    if joint is None or (joint != leading and not (argument.adds_points or may_add)):
        raise ValueError(
            f"{name} has shape {shape}, which does not broadcast against the batch's "
            f"{(*leading, *ending)}"
        )
    return joint
