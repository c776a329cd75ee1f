"""How a point ends, and how a call says that some were not solved."""

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.enums import IntEnum
from gpuproj._base.public import public


@public()
class Status(IntEnum):
    """The outcome for one point."""

    SOLVED = 0
    INFEASIBLE = 1
    INVALID_INPUT = 2
    INACCURATE = 3
    ITERATION_LIMIT = 4
    TIME_LIMIT = 5
    UNBOUNDED = 6  # it takes a cost; a projection never is


@public()
class UnsolvedWarning(RuntimeWarning):
    """Some points of a call were not solved."""


@public()
class UnsolvedError(RuntimeError):
    """Raised by ``raise_for_status`` where some points were not solved."""


NEAR_MISS = 1e-2

_ADVICE = {
    Status.INFEASIBLE: "the polyhedron is empty, as `certificate` proves and `conflict()` explains",
    Status.INVALID_INPUT: (
        "a point or its own data is NaN or infinite, its bounds are contradictory, or its metric "
        "is not positive semidefinite. To mask an entry, "
        "give it a finite value such as -1e9, or hold its variable with `upper=`"
    ),
    Status.INACCURATE: "rounding kept `error` above `tol`; loosen `tol` or rescale the variables",
    Status.ITERATION_LIMIT: (
        "continue with `warm_start`, or rescale the variables. After `wait=False`, call again "
        "without it"
    ),
    Status.TIME_LIMIT: "raise `time_limit`, or continue with `warm_start`",
    Status.UNBOUNDED: "the cost falls without end in a direction that has no weight and no bound",
}


def count_statuses(status: NDArray[np.integer]) -> str:
    counts = np.bincount(status.ravel(), minlength=len(Status))
    return (
        ", ".join(f"{counts[kind]} {kind.name}" for kind in Status if counts[kind]) or "no points"
    )


def advice_for(shortfall: float) -> dict[Status, str]:
    """Advise on an empty set, whose rows must be missed by a share `shortfall` of their sizes."""
    if not shortfall < NEAR_MISS:
        return _ADVICE
    near = (
        f", but only by about {shortfall:.1e} of its rows' sizes. If that is rounding in your "
        "data, raise `tol` above it"
    )
    return _ADVICE | {Status.INFEASIBLE: _ADVICE[Status.INFEASIBLE] + near}


def describe_unsolved(status: NDArray[np.integer], remedies: dict[Status, str] = _ADVICE) -> str:
    """Write one sentence for each kind of failure, with its count and its first point."""
    parts = [f"{np.count_nonzero(status)} of {status.size} points were not solved."]
    for kind, advice in remedies.items():
        found = np.argwhere(np.atleast_1d(status) == kind)
        if len(found):
            first = ", ".join(map(str, found[0]))
            parts.append(f"{len(found)} {kind.name}, first at [{first}]: {advice}.")
    return " ".join(parts)
