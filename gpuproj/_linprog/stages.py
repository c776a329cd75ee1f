"""Which of the two methods takes a linear program first. Each gets what the other leaves."""

import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import Floats, Indices
from gpuproj._call.batch import Batch
from gpuproj._call.status import Status
from gpuproj._linprog.proximal import ProximalSolver, Solutions
from gpuproj._model.bounds import Bounds
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline import Core

_DECIDED = Status.SOLVED, Status.INFEASIBLE, Status.INVALID_INPUT, Status.TIME_LIMIT


class Stages:
    """One call's programs. The `batch` has the costs as its points."""

    def __init__(
        self, P: Polyhedron, batch: Batch, tol: float, workers: int | None, deadline: float
    ) -> None:
        self._P, self._batch, self._rules = P, batch, (tol, workers, deadline)
        self._costs = batch.table("Y").astype(float)

    def solve(self, start: tuple[Floats, ...] | None, advance: Callable[[int], None]) -> Solutions:
        """On one polyhedron, the active set method goes from each optimum to the next.

        With bounds of their own, the programs share too little for that.
        """
        batch, costs = self._batch, self._costs
        if not batch.own_sides:
            found = ProximalSolver(self._P, costs, *self._rules).solve(start, advance)
            if len(rows := np.flatnonzero(found.status == Status.INACCURATE)):
                self._by_interior_method(rows, found)
            return found
        found = Solutions.blank(batch.count, batch.m, batch.n)
        found.status[np.isfinite(costs).all(axis=1)] = Status.INACCURATE
        self._by_interior_method(np.flatnonzero(found.status == Status.INACCURATE), found)
        advance(batch.count - len(rows := np.flatnonzero(~np.isin(found.status, _DECIDED))))
        for k in rows:
            sides = (
                np.ravel(side) for side in batch.chunk(np.array([k])).select(slice(None)).bounds
            )
            solver = ProximalSolver(Polyhedron(self._P.A, *sides), costs[[k]], *self._rules)
            for name, own in solver.solve(None, advance)._asdict().items():
                getattr(found, name)[k] = own[0]
        return found

    def _by_interior_method(self, rows: Indices, found: Solutions) -> None:
        (tol, workers, deadline), n = self._rules, self._batch.n
        # A zero metric, unlike zero weights, spends nothing on a choice among optima.
        core = Core(self._P, "cpu", tol, workers, metric=sp.csr_array((n, n)))
        limits = map(self._batch.parts(rows).get, Bounds._fields)
        result = core.project(
            np.zeros((len(rows), n)),
            time_limit=max(deadline - time.perf_counter(), 0),
            overrides=(*limits, *[None] * 5, self._costs[rows]),
        )
        is_decided = np.isin(result.status, _DECIDED)
        # An earlier try's best point beats one that the clock has cut short.
        is_taken = is_decided & ~(result.error > found.error[rows])
        found.status[rows[is_decided]] = result.status[is_decided]
        for name in ("x", "multipliers", "error", "certificate"):
            getattr(found, name)[rows[is_taken]] = getattr(result, name)[is_taken]
        found.fun[rows] = (self._costs[rows] * found.x[rows]).sum(axis=1)
        found.iterations[rows] += 1
