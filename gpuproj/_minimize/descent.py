"""The one loop of every method, for NumPy and CuPy alike.

Each call of the objective judges one trial for every running row, so no row waits for another's
line search. Vectors stay where they are, and only a few numbers a row go to the host.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuproj._call.status import Status
from gpuproj._minimize.method import Method
from gpuproj._model.bounds import INFINITE

RUNNING = -1
TINY = 1e-280
SUFFICIENT_DECREASE = 1e-4  # Luo and Tseng's tau_3
MOST_REJECTIONS = 60
MOST_IDLE_STEPS = 500  # with neither a lower value nor a lower residual
LONGEST_MOVE = 1e4  # times the size of x, so that the projection keeps its digits


class Descent:
    """Vectors have one row a point, on the device. The other attributes are on the host."""

    def __init__(
        self,
        objective: Callable[[Any], tuple[Any, Any]],
        method: Method,
        x0: Any,
        tol: float,
        noise: float,
    ) -> None:
        self._objective, self._method, self._space = objective, method, method.space
        self._tol, self._noise, space, xp, count = (
            tol,
            noise,
            method.space,
            method.space.xp,
            len(x0),
        )
        x, _, status = space.project(x0)
        self.status = np.where(status == Status.SOLVED, RUNNING, status).astype(np.int8)
        self.is_lost = self.status != RUNNING
        # The objective sees every row, so one with no start gets a harmless stand-in.
        self.x = xp.where(self._column(self.is_lost), space.clip(xp.zeros(x.shape)), x)
        self.evaluations = 0
        self.value, self.gradient = self._evaluate(self.x)
        largest = space.to_host(xp.abs(self.gradient).max(axis=1))
        self._stop(~np.isfinite(self.value + largest), Status.INVALID_INPUT)

        self.multipliers = xp.zeros((count, space.polyhedron.shape[0]))
        self._direction = xp.zeros(x.shape)
        self.residual = np.full(count, np.inf)
        self.iterations, self._rejections, self._idle = np.zeros((3, count), np.int64)
        self._first_gradient = self.gradient
        self._step = 1 / np.maximum(space.steepness(self.x, self.gradient, self.gradient), TINY)
        # The largest curvature seen, and the unit of `fun` in which the residual is measured.
        self._curvature, self._unit = np.zeros(count), np.ones(count)
        # The share of the direction to try, and the slope and the length of all of it.
        self._share, self._slope, self._length = np.ones((3, count))
        self._excess = np.zeros((count, method.memory))  # of the last values over the present one
        self._least_residual, self._least_value = np.full((2, count), np.inf)
        self._needs_direction = np.ones(count, bool)

    @property
    def running(self) -> Any:
        return self.status == RUNNING

    def propose(self, maxiter: int) -> None:
        """Find a direction, and with it the residual, for the rows that need one."""
        space, xp = self._space, self._space.xp
        rows = np.flatnonzero(self.running & self._needs_direction)
        if not len(rows):
            return
        at = xp.asarray(rows)
        x, gradient = self.x[at], self.gradient[at]
        size, steepness = (
            space.to_host(xp.abs(x).max(axis=1)),
            space.steepness(x, gradient, gradient),
        )
        # A small `fun` is judged as if scaled up, until its first slope or its curvature is 1.
        first = space.steepness(x, gradient, self._first_gradient[at])
        self._unit[rows] = np.clip(
            np.max([steepness, first, self._curvature[rows]], axis=0), TINY, 1
        )
        self._step[rows] = np.minimum(
            self._step[rows], LONGEST_MOVE * np.maximum(size, 1) / (steepness + TINY)
        )
        step = self._column(self._step[rows])
        target, multipliers, status, is_basic = self._method.propose(
            x, gradient, step, self.multipliers[at]
        )
        reduced, direction = gradient - space.pull(multipliers), target - x
        self._direction[at], self.multipliers[at] = direction, multipliers
        # The reduced gradient keeps the projection's rounding out of the slope.
        self._slope[rows] = space.to_host((reduced * direction).sum(axis=1))
        unit = self._column(self._unit[rows])
        self.residual[rows] = space.to_host(space.residual(x, reduced / unit, multipliers / unit))
        leading = direction if is_basic is None else xp.where(is_basic, 0, direction)
        self._length[rows] = space.to_host(space.norm(leading))
        self._share[rows] = 1

        improved = self.residual < 0.99 * self._least_residual
        self._idle[improved], self._least_residual[improved] = 0, self.residual[improved]
        self.status[rows] = np.where(status == Status.SOLVED, RUNNING, Status.INACCURATE)
        self.status[rows[size >= INFINITE]] = Status.UNBOUNDED
        self._stop(self.residual <= self._tol, Status.SOLVED)
        self._stop(self.iterations >= maxiter, Status.ITERATION_LIMIT)

    def try_step(self) -> bool:
        """Evaluate a trial for every running row. Returns whether any was accepted."""
        space, xp, method = self._space, self._space.xp, self._method
        moved = space.clip(self.x + self._column(self._share) * self._direction)
        trial = xp.where(self._column(self.running), moved, self.x)
        value, gradient = self._evaluate(trial)
        move = trial - self.x
        sums = (
            move * (gradient - self.gradient),
            xp.abs(gradient * trial),
            xp.isnan(gradient),
            move * move,
        )
        curvature, terms, nans, moved = (space.to_host(each.sum(axis=1)) for each in sums)
        self._stop(np.isnan(value) | (nans > 0), Status.INVALID_INPUT)
        self._stop(value == -np.inf, Status.UNBOUNDED)

        # Near the optimum a difference of values is rounding, and the gradients say more.
        slope, change = self._share * self._slope, value - self.value
        is_noise = np.abs(change) <= self._noise * (np.abs(self.value) + terms)
        change = np.where(is_noise, slope + curvature / 2, change)
        demanded = (
            -slope
            if method.backtracks_on_segment
            else self._step * self._unit * self._unit * self.residual**2
        )  # (5.2)
        accepted = self.running & np.isfinite(value + terms)
        accepted &= change <= self._excess.max(axis=1) - SUFFICIENT_DECREASE * demanded

        bend = np.nan_to_num(np.abs(curvature) / moved, posinf=0)
        self._curvature = np.maximum(self._curvature, bend)
        mask = self._column(accepted)
        self.x, self.gradient = (
            xp.where(mask, trial, self.x),
            xp.where(mask, gradient, self.gradient),
        )
        self.value = np.where(accepted, value, self.value)
        self._accept(
            accepted,
            change,
            np.where(curvature > 0, (self._share * self._length) ** 2 / curvature, 10 * self._step),
        )
        self._reject(self.running & ~accepted, np.nan_to_num(-slope / (2 * (change - slope))))
        self._needs_direction = accepted | (not method.backtracks_on_segment)
        self._stop(
            (self._rejections > MOST_REJECTIONS) | (self._idle > MOST_IDLE_STEPS), Status.INACCURATE
        )
        return bool(accepted.any())

    def _accept(self, rows: Any, change: Any, spectral_step: Any) -> None:
        self._excess[rows] = np.roll(self._excess[rows] - change[rows, None], 1, axis=1)
        self._excess[rows, 0] = 0
        improved = rows & (self.value < self._least_value - 1e-13 * np.abs(self.value))
        self._least_value[improved] = self.value[improved]
        self._idle = np.where(improved, 0, self._idle + rows)
        renews = rows & ((self.iterations % self._method.cycle == 0) | (self._rejections > 0))
        self._step[renews] = np.maximum(spectral_step[renews], TINY)
        self.iterations += rows
        self._rejections[rows] = 0

    def _reject(self, rows: Any, parabola_minimum: Any) -> None:
        self._rejections += rows
        if self._method.backtracks_on_segment:
            self._share[rows] *= np.clip(parabola_minimum[rows], 0.1, 0.5)
        else:
            self._step[rows] /= 2  # (5.1)

    def _evaluate(self, x: Any) -> tuple[Any, Any]:
        self.evaluations += 1
        value, gradient = self._objective(x)
        return self._space.to_host(value), gradient

    def _stop(self, rows: Any, status: Status) -> None:
        self.status[self.running & rows] = status

    def _column(self, values: Any) -> Any:
        return self._space.xp.asarray(values[:, None])
