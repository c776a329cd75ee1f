"""The proximal form of the LP dual active set algorithm.

With the term |x - z|^2 / 2t added, the LP is the projection of z - t c. Its dual is the LP's dual,
smoothed, and the finisher maximizes that with its exact line search and its updated factor.
Moving the centre z to the answer ends at an optimum after finitely many rounds.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.types import Floats, Indices, Mask
from gpuproj._call.call import FIRST_AIM
from gpuproj._call.result import Result
from gpuproj._call.status import Status
from gpuproj._linprog.optimality import Checks
from gpuproj._model.bounds import cone_of
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline import Core

MOST_ROUNDS = 60
# By then, large variables may hide the gaps of small rows. So the projections go on to rounding.
LATE_ROUND, LATE_AIM = 12, 1e-4
BLOCK_VALUES = 2**20
# A step's reach is |t c| over |z|. Long steps find the optimal face, and short ones keep digits.
COLD_REACH, WARM_REACH, LEAST_REACH, MOST_REACH, REACH_FACTOR = 1e4, 1e5, 1e-4, 1e10, 100
LONG_REACH = 1e7  # from here on, rounding may stall a step


class Solutions(NamedTuple):
    x: Floats
    fun: Floats
    multipliers: Floats
    status: NDArray[np.int8]
    error: Floats
    certificate: Floats
    direction: Floats
    iterations: NDArray[np.int64]

    @classmethod
    def blank(cls, count: int, m: int, n: int) -> "Solutions":
        unknown = (np.full(shape, np.nan) for shape in ((count, n), count, (count, m)))
        status, error = np.full(count, Status.INVALID_INPUT, np.int8), np.full(count, np.inf)
        rays = np.zeros((count, m)), np.zeros((count, n))
        return cls(*unknown, status, error, *rays, np.zeros(count, np.int64))  # type: ignore[call-arg]


def equilibrating_weights(P: Polyhedron) -> Floats:
    """Choose weights halfway to a norm in which the columns are alike.

    Any norm ends at an optimum, in time.
    """
    matrix, by_column = parts_of(P).matrix, np.zeros(P.shape[1])
    logs, counts = np.log(np.abs(matrix.values)), np.maximum(matrix.column_counts, 1)
    for _ in range(4):
        by_row = matrix.row_sums(logs - by_column[matrix.columns]) / np.maximum(
            matrix.row_counts, 1
        )
        by_column = np.bincount(matrix.columns, logs - by_row[matrix.rows], matrix.n) / counts
    return np.clip(np.exp(by_column), 1e-6, 1e6)


class ProximalSolver:
    def __init__(
        self, P: Polyhedron, costs: Floats, tol: float, workers: int | None, deadline: float
    ) -> None:
        self._P, self._costs, self._tol, self._workers = P, costs, tol, workers
        self._deadline, self._checks = deadline, Checks(P)
        self._weights = equilibrating_weights(P)
        self._core = Core(P, "cpu", 1e-12, workers, self._weights)
        self._found = Solutions.blank(len(costs), *P.shape)
        self._blocks = self._checks.blocks
        variables = self._blocks.sum(np.ones((1, P.shape[1])))
        self._typical_size = np.sqrt(np.maximum(variables, 1)) * self._checks.typical_sides

    def solve(self, start: tuple[Floats, ...] | None, advance: Callable[[int], None]) -> Solutions:
        found, costs = self._found, self._costs
        rows = np.flatnonzero(np.isfinite(costs).all(axis=1))
        advance(len(costs) - len(rows))
        anchor, block = None, max(1, BLOCK_VALUES // sum(self._P.shape))
        while len(rows):
            # Without a start, the first program gives one to the others.
            part, rows = np.split(rows, [1 if start is None and anchor is None else block])
            if start is not None:
                self._iterate(part, start[0][part], start[1][part])
            else:
                source = np.full_like(part, part[0] if anchor is None else anchor)
                self._iterate(part, found.x[source], found.multipliers[source], anchor)
            anchor = part[0] if anchor is None else anchor
            advance(len(part))
            if found.status[anchor] == Status.INFEASIBLE:
                found.status[rows], found.certificate[rows] = (
                    Status.INFEASIBLE,
                    found.certificate[anchor],
                )
                advance(len(rows))
                break
        found.fun[:] = np.where(
            found.status == Status.UNBOUNDED, -np.inf, (costs * found.x).sum(axis=1)
        )
        return found

    def _iterate(
        self, rows: Indices, x: Floats, multipliers: Floats, anchor: int | None = None
    ) -> None:
        """Run proximal rounds from these centres and multipliers. A row with NaN starts cold."""
        found = self._found
        is_warm = np.isfinite(x.sum(axis=1) + multipliers.sum(axis=1))
        x = np.clip(np.where(is_warm[:, None], x, 0), self._P.lower, self._P.upper)
        guess = np.where(is_warm[:, None], multipliers, 0) if is_warm.any() else None
        reach = np.where(is_warm, WARM_REACH, COLD_REACH)
        if anchor is not None and guess is not None:
            # The anchor's face and factor, at this reach, predict the others' multipliers.
            self._step(self._costs[[anchor]], x[:1], guess[:1], reach[:1])
            guess = None
        most_reach, stalls = np.full(len(rows), MOST_REACH), 0
        was_suspect = np.zeros(len(rows), bool)
        for turn in range(MOST_ROUNDS):
            costs, centres, earlier_guess, is_late = self._costs[rows], x, guess, turn >= LATE_ROUND
            may_stall = turn > 0 and reach.max() >= LONG_REACH
            most_steps = (500 + sum(self._P.shape) / 4) * 1.5**stalls if may_stall else np.inf
            result, guess = self._step(
                costs,
                x,
                guess,
                reach,
                most_steps=most_steps,
                aim=LATE_AIM if is_late else FIRST_AIM,
            )
            travel, x = (self._norm(result.x - x) / self._size(x)).max(axis=1) / reach, result.x
            error = self._checks.error(costs, x, guess)
            better = error <= found.error[rows]
            at = rows[better]
            found.x[at], found.multipliers[at], found.error[at] = (
                x[better],
                guess[better],
                error[better],
            )
            found.iterations[rows] += 1

            ends = np.isin(result.status, (Status.INFEASIBLE, Status.TIME_LIMIT))
            status = np.where(
                error <= self._tol, Status.SOLVED, np.where(ends, result.status, Status.INACCURATE)
            )
            found.certificate[rows] = result.certificate
            # A step that went about as far as it could, or later one that outgrew x, suggests
            # that nothing would ever stop it.
            runs_off = travel > 1e-4 if turn < 2 else (travel * reach > 1) & ~was_suspect
            is_suspect = (status == Status.INACCURATE) & (runs_off | (turn == 8))
            if (turn > 0 and is_suspect.any()) or (is_suspect & (travel > 1e-2)).any():
                was_suspect |= is_suspect
                status[is_suspect] = np.where(
                    self._prove_unbounded(rows[is_suspect]), Status.UNBOUNDED, Status.INACCURATE
                )
            found.status[rows] = status

            has_settled = (travel < (1e-14 if is_late else 1e-11)) | (
                result.status != Status.SOLVED
            )
            is_stalled = may_stall & (result.status == Status.ITERATION_LIMIT)
            if earlier_guess is not None and is_stalled.any():
                x[is_stalled], guess[is_stalled] = centres[is_stalled], earlier_guess[is_stalled]
                most_reach[is_stalled], stalls = reach[is_stalled] / 10, stalls + 1
            # A long step that outgrows x is lengthened by that alone.
            stays = is_stalled | ((reach >= LONG_REACH) & (travel * reach > 1) & ~has_settled)
            changes = np.select([stays, has_settled], [1, 1 / REACH_FACTOR], REACH_FACTOR)
            reach = np.clip(reach * changes, LEAST_REACH, most_reach)
            rows, x, guess, reach, most_reach, was_suspect = (
                each[status == Status.INACCURATE]
                for each in (rows, x, guess, reach, most_reach, was_suspect)
            )
            if not len(rows):
                return

    def _step(
        self, costs: Floats, x: Floats, guess: Floats | None, reach: Floats, **rules: Any
    ) -> tuple[Result, Floats]:
        """Take one projection, and return the LP's multipliers that it gives."""
        blocks, moves = self._blocks, costs / self._weights
        # Each block takes its own step, which a huge cost that holds its variable does not shorten.
        is_held = np.where(costs > 0, x == self._P.lower, x == self._P.upper)
        norms = self._norm(
            np.where(np.abs(costs) > self._checks.cost_sizes(costs, is_held), 0, moves)
        )
        steps = reach[:, None] * self._size(x) / np.where(norms > 0, norms, 1)
        start = None if guess is None else steps[:, blocks.of_row] * guess
        # y is far larger than x, so it must not set the scale of the projection's error.
        share = min(1, 1 / reach.max())
        result = self._core.project(
            x - steps[:, blocks.of_column] * moves,
            start,
            self._seconds_left(),
            floor_share=share,
            counts_blur=False,
            adapts=False,
            **rules,
        )
        return result, result.multipliers / steps[:, blocks.of_row]

    def _prove_unbounded(self, rows: Indices) -> Mask:
        """Seek an unbounded direction: the steepest is -c, projected on the recession cone."""
        P, found, costs = self._P, self._found, self._costs[rows]
        cone = Polyhedron(P.A, *cone_of(parts_of(P).bounds))
        core = Core(cone, "cpu", 1e-14, self._workers, self._weights)
        directions = -costs / self._weights
        # A direction far shorter than c carries c's rounding, which a second projection removes.
        for _ in range(2):
            directions = core.project(directions, None, self._seconds_left()).x
        proved = self._checks.is_unbounded_along(costs, directions)
        if proved.any():
            # The iterate is far out by now, where feasibility means little.
            nearest = self._core.project(np.zeros((1, P.shape[1])), None, self._seconds_left())
            proved &= self._checks.infeasibility(nearest.x) <= self._tol
            at, rays = rows[proved], directions[proved]
            found.x[at], found.multipliers[at], found.error[at] = nearest.x, np.nan, np.inf
            found.direction[at] = rays / np.abs(rays).max(axis=1, keepdims=True)
        return proved

    def _norm(self, rows: Floats) -> Floats:
        """Return the norm of each block of each row."""
        return np.sqrt(self._blocks.sum(rows**2 * self._weights))

    def _size(self, x: Floats) -> Floats:
        size = self._norm(x)
        return np.where(size > 1e-6 * self._typical_size, size, self._typical_size)

    def _seconds_left(self) -> float:
        return max(self._deadline - time.perf_counter(), 0)
