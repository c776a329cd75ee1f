"""Why a set is empty: a few limits that cannot hold together."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpuproj._base.public import public
from gpuproj._base.types import Floats
from gpuproj._model import farkas
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Products
from gpuproj._model.polyhedron import Parts

MOST_PRINTED, SEARCH_SECONDS = 20, 10.0


@public()
class Limit(NamedTuple):
    """One bound of a row or of a variable."""

    name: str  # of that row or variable
    side: str  # "row_lower", "row_upper", "lower" or "upper"
    place: int
    value: float
    needed: float  # the value at which it would end the conflict, with the others as they are

    def __str__(self) -> str:
        return f"{self.name} {'>=' if self.side.endswith('lower') else '<='} {self.value:.7g}"


@public()
@dataclass(frozen=True, repr=False)
class Conflict:
    """The `limits` that no x meets together, for the `point` at that index of its batch."""

    point: tuple[int, ...]
    limits: tuple[Limit, ...]
    _is_irreducible: bool = field(default=True, compare=False)

    def __repr__(self) -> str:
        shown = self.limits[:MOST_PRINTED]
        width = max(len(str(limit)) for limit in shown)
        lines = [f"  {limit!s:{width}}   would have to be {limit.needed:.7g}" for limit in shown]
        if more := len(self.limits) - len(shown):
            lines.append(f"  and {more} more")
        if len(self.limits) == 1:
            return "\n".join(["This limit cannot hold:", *lines])
        claim = (
            "To ease any one ends this conflict"
            if self._is_irreducible
            else "Some may be spare, so that to ease one is not enough"
        )
        return "\n".join([f"These {len(self.limits)} limits cannot all hold. {claim}:", *lines])


def conflict_of(parts: Parts, ray: Floats, point: tuple[int, ...] = ()) -> Conflict:
    """Find limits that conflict, from a `ray` that proves one point's own `parts` empty."""
    A, bounds = parts.matrix.to_scipy(), parts.bounds
    products = Products(parts.matrix, None)
    if not (ray := farkas.as_proofs(products, bounds, ray[None])[0]).any():
        raise ValueError(
            "the certificate does not prove this point's set empty. If the call's bounds or its "
            "matrix have changed since, project the point again"
        )
    deadline, is_irreducible = time.perf_counter() + SEARCH_SECONDS, False
    while not is_irreducible and (seconds := deadline - time.perf_counter()) > 0:
        fewer = farkas.as_proofs(products, bounds, _extreme_ray(A, bounds, ray, seconds)[None])[0]
        counts = [
            np.count_nonzero(each) + np.count_nonzero(_pull(A, each)) for each in (ray, fewer)
        ]
        if not fewer.any() or counts[1] > counts[0]:
            break
        ray, is_irreducible = fewer, bool(counts[1] == counts[0])
    pull, limits = _pull(A, ray), []
    weights = dict(zip(Bounds._fields, (ray, -ray, -pull, pull), strict=True))
    for (side, weight), values in zip(weights.items(), bounds, strict=True):
        for k in np.flatnonzero((weight > 0) & np.isfinite(values)).tolist():
            limits.append(
                (side, k, float(values[k]), weight[k] * (1 if side.endswith("lower") else -1))
            )
    margin = sum(value * weight for *_, value, weight in limits)

    def name_of(side: str, k: int) -> str:
        if side.startswith("row"):
            return parts.row_names[k] if parts.row_names else f"row {k}"
        return parts.variable_names[k] if parts.variable_names else f"x[{k}]"

    limits.sort(key=lambda limit: (not limit[0].startswith("row"), limit[1]))
    found = (
        Limit(name_of(side, k), side, k, value + 0.0, float(value - margin / weight))
        for side, k, value, weight in limits
    )
    return Conflict(point, tuple(found), is_irreducible)


def _pull(A: sp.csr_array, ray: Floats) -> Floats:
    pull = ray @ A
    return np.where(np.abs(pull) <= farkas.LEAK * (np.abs(ray) @ abs(A)), 0, pull)


def _extreme_ray(A: sp.csr_array, bounds: Bounds, ray: Floats, seconds: float) -> Floats:
    """Find a vertex among the rays on this one's limits, or else return zeros.

    A vertex needs each of its limits (Gleeson and Ryan, 1990). The unknowns are the shares that
    are kept of the given ray's weights, so the program is free of units.
    """
    from scipy.optimize import linprog
    from scipy.sparse.linalg import lsqr

    pull, terms = _pull(A, ray), np.abs(ray) @ abs(A)
    rows, columns, held = map(np.flatnonzero, (ray, terms, pull))
    normals = sp.csr_array(A[rows][:, columns] * ray[rows, None] / terms[columns]).T
    units = sp.eye_array(len(columns), format="csc")[:, pull[columns] != 0] * -np.sign(pull[held])
    balance = sp.hstack([normals, units], format="csr")
    gains = np.r_[
        ray[rows] * np.where(ray > 0, bounds.row_lower, bounds.row_upper)[rows],
        -(np.sign(pull) * terms)[held] * np.where(pull > 0, bounds.upper, bounds.lower)[held],
    ]
    # A multiple of the balance changes no ray's margin, and takes out the terms that would cancel.
    gains = gains / np.abs(gains).max()
    gains -= lsqr(balance.T, gains, atol=1e-14, btol=1e-14)[0] @ balance
    margin = gains @ np.r_[np.ones(len(rows)), np.abs(pull[held]) / terms[held]]
    found = np.zeros_like(ray)
    if not margin > 0:
        return found
    system = sp.vstack([balance, gains[None] / margin]), np.r_[np.zeros(len(columns)), 1]
    # The solver drops tiny entries, after which only a looser tolerance may be met.
    for tolerance in (1e-10, 1e-7):
        options = {"time_limit": seconds / 2, "primal_feasibility_tolerance": tolerance}
        program = linprog(
            np.ones(len(gains)), None, None, *system, options=options, method="highs-ds"
        )
        if program.success:
            shares = program.x[: len(rows)]
            found[rows] = ray[rows] * shares * (shares > 1e-11 * shares.max())
            break
    return found
