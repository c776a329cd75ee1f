"""Why a set is empty: a few limits that cannot hold together."""

from dataclasses import dataclass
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

    def __repr__(self) -> str:
        shown = self.limits[:MOST_PRINTED]
        width = max(len(str(limit)) for limit in shown)
        lines = [f"  {limit!s:{width}}   would have to be {limit.needed:.7g}" for limit in shown]
        if more := len(self.limits) - len(shown):
            lines.append(f"  and {more} more")
        if len(self.limits) == 1:
            return "\n".join(["This limit cannot hold:", *lines])
        top = (
            f"These {len(self.limits)} limits cannot all hold. To ease any one ends this conflict:"
        )
        return "\n".join([top, *lines])


def conflict_of(parts: Parts, ray: Floats, point: tuple[int, ...] = ()) -> Conflict:
    """`parts` have that point's own matrix and bounds, and the `ray` proves them empty."""
    A, bounds = parts.matrix.to_scipy(), parts.bounds
    fewer = _least_ray(A, bounds, np.flatnonzero(ray))
    if farkas.proves_empty(Products(parts.matrix, None), bounds, fewer[None])[0]:
        ray = fewer
    pull, limits = ray @ A, []
    pull[np.abs(pull) <= farkas.LEAK * (np.abs(ray) @ abs(A))] = 0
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
    return Conflict(point, tuple(found))


def _least_ray(A: sp.csr_array, bounds: Bounds, rows: np.ndarray) -> Floats:
    """On those rows. A vertex among all rays needs each of its limits (Gleeson and Ryan, 1990)."""
    from scipy.optimize import linprog

    ray, part = np.zeros(A.shape[0]), A[rows]
    norms = np.maximum(abs(part).max(axis=1).toarray().ravel(), 1e-300)
    columns = np.unique(part.indices)
    normals, units = (sp.diags_array(1 / norms) @ part[:, columns]).T, sp.eye_array(len(columns))
    sides = np.r_[
        bounds.row_lower[rows] / norms,
        -bounds.row_upper[rows] / norms,
        bounds.lower[columns],
        -bounds.upper[columns],
    ]
    exists = np.isfinite(sides)
    balance = sp.hstack([normals, -normals, units, -units], format="csc")[:, exists]
    system = sp.vstack([balance, sides[None, exists] / np.abs(sides[exists]).max()])
    found = linprog(
        np.ones(exists.sum()),
        A_eq=system,
        b_eq=np.r_[np.zeros(len(columns)), 1],
        method="highs-ds",
        options={"time_limit": SEARCH_SECONDS},
    )
    if found.success:
        (weights := np.zeros(len(sides)))[exists] = found.x
        ray[rows] = (weights[: len(rows)] - weights[len(rows) : 2 * len(rows)]) / norms
    return ray
