"""The loop of every method, on either device. Its arithmetic is in kernels/shared/descent."""

from typing import Any

import numpy as np

from gpuproj._base.types import AnyArray, Indices
from gpuproj._call.descent import RUNNING, Rows, Rules, Slots, Stepper
from gpuproj._minimize.method import Method
from gpuproj._minimize.objective import Objective
from gpuproj._minimize.region import Region
from gpuproj._minimize.start import finite_start
from gpuproj._pipeline import stepper_for

MOST_PAIR_VALUES = 2**27  # in all rows' moves and responses
MOST_PROBES, SPARE_PROBES = 16, 6  # of a check. It needs at most one a variable, and its sweeps
FIRST_DENSE_TURN = 40
MOST_DENSE_VARIABLES, MOST_DENSE_VALUES = 128, 2**26


class Descent:
    _own: Region
    _slots: Slots
    _stepper: Stepper

    def __init__(
        self,
        objective: Objective,
        region: Region,
        method: Method,
        start: AnyArray,
        status: Any,
        tol: float,
        maxiter: int,
    ) -> None:
        """Begin at `start`, which was projected with that `status`."""
        self._objective, self._region, self._method = objective, region, method
        (m, n), xp, self.is_lost = region.polyhedron.shape, region.xp, status != 0
        if self.is_lost.any():  # the function sees every row, so those get a harmless stand-in
            usual = region.polyhedron.lower, region.polyhedron.upper
            start = xp.where(
                xp.asarray(self.is_lost[:, None]), xp.asarray(np.clip(0, *usual)), start
            )
        start, *self._evaluation = finite_start(objective, region, start, self.is_lost)
        rounding = float(np.finfo(objective.dtype).eps)
        room = MOST_PAIR_VALUES // (len(start) * (2 * n + m) + 1)
        rules = Rules(
            tol=tol,
            noise=10 * max(region.core.tol, rounding),
            rounding=2 * rounding,
            most_steps=maxiter,
            past_values=method.memory,
            cycle=method.cycle,
            pairs=min(method.pairs, n, max(room, 2)),
            backtracks_on_segment=method.backtracks_on_segment,
            projects=method.projects,
            most_probes=min(MOST_PROBES, n + SPARE_PROBES, max(room, SPARE_PROBES)),
            probe_length=max(min(10 * tol, 1e-5), 10 * rounding**0.5),
        )
        self.rows = Rows(start, np.where(self.is_lost, status, RUNNING), m, rules, xp)
        self._given, self._turns = {"Y": start, **region.own}, 0
        # A dense model's step costs about as much as that many others have by then.
        self._dense_turn = (
            max(FIRST_DENSE_TURN, n * n // 24)
            if method.pairs and n <= MOST_DENSE_VARIABLES
            else np.inf
        )
        self._take(np.flatnonzero(~self.is_lost), None)

    def turn(self) -> None:
        """Judge a trial for every row that runs, and find its next one."""
        trials, stepper, slots = self.rows.trial, self._stepper, self._slots
        values, gradients = self._objective(trials) if self._turns else self._evaluation
        hints = self._objective.curvatures(trials) if self._method.pairs else None
        has_weights = stepper.review(values, gradients, hints)
        self.running = stepper.advance(*self._method.aim(self._own, self.rows, slots, has_weights))
        self._turns += 1
        n, dense = trials.shape[1], slots.dense
        turns_dense = (
            dense is None
            and self._turns >= self._dense_turn
            and 3 * n * n * self.running <= MOST_DENSE_VALUES
        )
        if self.running and (2 * self.running <= len(self._places) or turns_dense):
            kept, xp = np.flatnonzero(stepper.running()), self._region.xp
            if dense is not None or turns_dense:
                dense = (
                    xp.empty((len(kept), 2 * n * (n + 1)))
                    if turns_dense
                    else dense[xp.asarray(kept)]
                )
            self._take(self._places[kept], dense)

    def _take(self, rows: Indices, dense: AnyArray) -> None:
        region = self._region
        self._places, self.running, self._own = rows, len(rows), region.of_rows(rows)
        self._slots = Slots.allocate(rows, *region.polyhedron.shape, dense, region.xp)
        self._stepper = stepper_for(region.core, self._given, self.rows, self._slots, region.gpu)
