"""Why a program has no answer: its set is empty, or its objective falls without end.

Both are questions for a plain projection, whose own certificate then proves them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import Floats, Indices
from gpuproj._call.answers import Answers
from gpuproj._call.batch import Chunk
from gpuproj._call.status import Status
from gpuproj._model.bounds import Bounds, cone_of
from gpuproj._model.matrix import Products, to_matrix
from gpuproj._prepare.reduction import Model

CONE_TOL = 1e-12
LEAST_FALL = 1e-9  # of the objective along a direction, over its terms


@dataclass
class Verdicts:
    """The search for one chunk. `project` takes a plain model, a call's arrays and a tolerance."""

    model: Model
    project: Callable[[Model, Mapping[str, Floats], float], Answers]
    chunk: Chunk
    out: Answers

    def find(self, points: Indices, tol: float) -> None:
        subset = self.chunk.select(points)
        own = {name: each for name, each in subset.others.items() if name in ("entries", "penalty")}
        arrays = {"Y": np.zeros_like(subset.y), **subset.bounds._asdict(), **own}
        nearest = self.project(self.model.without_objective, arrays, tol)
        is_empty = nearest.status == Status.INFEASIBLE
        self._end(points[is_empty], Status.INFEASIBLE, nearest.multipliers[is_empty])
        for k in np.flatnonzero(nearest.status == Status.SOLVED) if "cost" in subset.others else ():
            if self._falls_without_end(subset, int(k)):
                self._end(points[[k]], Status.UNBOUNDED, np.nan)

    def _end(self, points: Indices, status: Status, multipliers: Floats | float) -> None:
        out = self.out
        out.status[points], out.multipliers[points] = status, multipliers
        out.x[points], out.error[points] = np.nan, np.inf

    def _falls_without_end(self, subset: Chunk, k: int) -> bool:
        """Project minus the cost on the directions in which x can go for ever, and Q is flat."""
        model, n = self.model, self.model.matrix.n
        own = {name: each[k] if each.ndim == 2 else each for name, each in subset.others.items()}
        sides = (each[k] if each.ndim == 2 else each for each in subset.bounds)
        row_lower, row_upper, lower, upper = cone_of(sides)
        A, Q = Products(model.matrix, subset.entries).of_point(k), self._metric_of(own)
        is_curved = Q.diagonal() > 0
        is_coupled = np.diff(Q.indptr) > is_curved
        lower[is_curved & ~is_coupled] = upper[is_curved & ~is_coupled] = 0
        flat = np.zeros(is_coupled.sum())
        bounds = Bounds(np.r_[row_lower, flat], np.r_[row_upper, flat], lower, upper)
        penalty = own.get("penalty", np.full(len(row_lower), np.inf))
        cost = own["cost"] / (size := np.abs(own["cost"]).max() or 1)
        prices = np.r_[penalty / size, flat + np.inf]
        cone = Model(
            to_matrix(sp.vstack([A, Q[is_coupled]])), bounds, None, False, frozenset({"penalty"})
        )
        found = self.project(cone, {"Y": -cost, "penalty": prices}, CONE_TOL)
        if not (length := np.abs(found.x).max()) > 0:
            return False
        # A direction far shorter than the cost carries its rounding. A true one survives this.
        hard = np.where(np.isinf(prices), np.inf, 0)
        found = self.project(cone, {"Y": found.x[0] / length, "penalty": hard}, CONE_TOL)
        direction = found.x.reshape(n)
        rates, is_soft = A @ direction, np.isfinite(penalty)
        breaches = np.abs(rates - np.clip(rates, row_lower, row_upper))[is_soft]
        slope = cost @ direction + breaches @ penalty[is_soft] / size
        is_real = found.status[0] == Status.SOLVED and np.abs(direction).max() > 0.5
        return bool(is_real and slope < -LEAST_FALL * np.abs(cost) @ np.abs(direction))

    def _metric_of(self, own: Mapping[str, Floats]) -> sp.csr_array:
        model, n = self.model, self.model.matrix.n
        if "metric" in own:
            return sp.csr_array(own["metric"].reshape(n, n))
        if model.metric and "weights" not in own:
            return model.metric.Q
        weights = own.get("weights", np.ones(n) if model.weights is None else model.weights)
        return sp.csr_array(sp.diags_array(weights))
