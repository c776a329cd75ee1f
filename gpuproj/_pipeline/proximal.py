"""Zero weights, by the proximal point method.

A helper variable gets a small weight, and its y moves to where the last round left it. The force
that this exerts fades with the helper's step, and what remains of it counts in the error. A faint
pull toward the caller's y stays. It chooses among equally near answers, and leaves that choice's
face in the multipliers, for the derivatives.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuproj._base.types import AnyArray, Floats, Indices, Mask
from gpuproj._call.answers import round_within
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.result import Result, overwrite
from gpuproj._call.status import Status
from gpuproj._model.bounds import Bounds
from gpuproj._model.helpers import are_helpers, natural_weights
from gpuproj._model.matrix import Matrix, Products

# Shares of the natural weight. A small one converges fast, but its rounding may fail the check.
FIRST_SHARE, LEAST_SHARE, MOST_SHARE = 1e-6, 1e-14, 1e3
FADING = 2e-3  # of the pull, from round to round
MOST_ROUNDS = 40
_ENDINGS = Status.INFEASIBLE, Status.INVALID_INPUT, Status.TIME_LIMIT


def settle_helpers(
    matrix: Matrix, batch: Batch, result: Result, call: Call, solve: Callable[[Batch, Call], Result]
) -> None:
    """Answer the points that the kernels have refused for their zero weights."""
    points = np.flatnonzero(result.status == Status.INVALID_INPUT)
    weights = np.broadcast_to(batch.on_host("weights", points), (len(points), batch.n))
    if not (has_helpers := are_helpers(weights).any(axis=1)).any():
        return
    points, weights = points[has_helpers], weights[has_helpers].astype(float)
    entries = batch.on_host("entries", points) if "entries" in batch.given else None
    natural = natural_weights(Products(matrix, entries), weights)
    rounds = Rounds(batch.subset(points), weights, natural)
    for _ in range(MOST_ROUNDS):
        part = rounds.problem()
        found = solve(part, call)
        forces = rounds.review(found, call.aim * call.tol)
        overwrite(result, points, _judged(found, part, forces, batch.dtype, call.tol), batch.xp)
        if not len(points := points[rounds.keep_open()]):
            return


class Rounds:
    """The proximal rounds of the points still open. Arrays by variable belong to `xp`."""

    def __init__(self, batch: Batch, weights: Floats, natural: Floats) -> None:
        self._batch, self._xp, count = batch, batch.xp, batch.count
        self._weights, self._natural = batch.xp.asarray(weights), natural
        self._x = self._centre = batch.given["Y"].astype(float)
        self._start: AnyArray = batch.given.get("warm_start")
        self._shares: Floats = np.full((count, 1), FIRST_SHARE)
        self._pulls, self._steps = self._shares, np.full((count, 1), np.inf)
        self._is_open: Mask = np.ones(count, bool)

    def problem(self) -> Batch:
        xp, y, is_helper = self._xp, self._batch.given["Y"], are_helpers(self._weights)
        leaning = xp.asarray(np.minimum(self._pulls / self._shares, 1))
        self._centre = xp.where(is_helper, self._x + leaning * (y - self._x), y)
        weights = xp.where(is_helper, xp.asarray(self._shares * self._natural), self._weights)
        whole = slice(0, self._batch.count)
        return self._batch.subset(whole, Y=self._centre, weights=weights, warm_start=self._start)

    def review(self, found: Result, aim: float) -> Floats:
        """Returns the force that is left on each point's helpers, as a share of x."""
        forces, steps = self._shares * self._way(found.x, self._centre), self._way(found.x, self._x)
        is_pulled, is_blurred = forces > aim, ~found.solved[:, None]
        is_slow = (self._shares * steps > aim) & (steps > 0.1 * self._steps)
        may_sharpen = is_blurred & ~is_pulled & (self._shares < MOST_SHARE)
        self._is_open = (is_pulled | may_sharpen)[:, 0] & ~np.isin(found.status, _ENDINGS)
        self._shares = np.maximum(
            np.select([is_slow, may_sharpen], [0.01, 100], 1) * self._shares, LEAST_SHARE
        )
        self._pulls = np.where(is_pulled, FADING, 1) * self._pulls
        self._x, self._start, self._steps = found.x, found.multipliers, steps
        return forces[:, 0]

    def keep_open(self) -> Indices:
        """Returns the places that those points had."""
        at = np.flatnonzero(self._is_open)
        self._batch, there = self._batch.subset(at), self._xp.asarray(at)
        self._x, self._start, self._weights = (
            self._x[there],
            self._start[there],
            self._weights[there],
        )
        self._shares, self._pulls = self._shares[at], self._pulls[at]
        self._steps, self._natural = self._steps[at], self._natural[at]
        return at

    def _way(self, x: AnyArray, origin: AnyArray) -> Floats:
        """Measure each point's furthest helper from `origin`, over its size, as a host column."""
        xp = self._xp
        with np.errstate(all="ignore"):
            least = xp.maximum(
                1e-3 * xp.abs(x).max(axis=1, keepdims=True), _floors_of(self._batch.given["Y"], xp)
            )
            shares = xp.abs(x - origin) / xp.maximum(xp.abs(x), least)
            found = xp.where(are_helpers(self._weights), shares, 0).max(axis=1, keepdims=True)
        return np.nan_to_num(found if xp is np else found.get(), nan=np.inf, posinf=np.inf)


def _floors_of(y: AnyArray, xp: Any) -> AnyArray:
    """Return sizes for an x that is zero to rounding. A mask must not set them."""
    least = xp.where(y == 0, np.inf, xp.abs(y)).min(axis=1, keepdims=True)
    return xp.where(least < np.inf, 1e-6 * least.astype(float), 1e-300)


def _judged(found: Result, batch: Batch, forces: Floats, dtype: Any, tol: float) -> Result:
    xp, x = batch.xp, found.x
    if dtype == np.float32:
        sides = batch.default_bounds._asdict() | dict(batch.given)
        x = round_within(x, Bounds(*(xp.asarray(sides[name]) for name in Bounds._fields)), xp)
    status = np.where(found.solved & (forces > tol), Status.INACCURATE, found.status)
    return replace(found, x=x, status=status, error=xp.maximum(found.error, xp.asarray(forces)))
