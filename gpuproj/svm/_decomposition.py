"""The working-set scheme of svmASL (Gonzalez-Lima, Hager and Zhang, section 9).

The variables are signed, b = label * alpha, so the dual is to minimize b'K b / 2 - labels'b over a
box, with a sum of zero.
"""

from typing import NamedTuple

import numpy as np

from gpuproj._base.types import Floats, Indices
from gpuproj._call.status import Status
from gpuproj._pipeline import Knapsack
from gpuproj.svm._inner import solve_inner
from gpuproj.svm._interior import solve_interior
from gpuproj.svm._kernel import Gram

INNER_ITERATIONS_A_VARIABLE = 2  # which cost about what the interior method does
MOST_IDLE_ROUNDS = 20


class Dual(NamedTuple):
    coefficients: Floats
    intercept: float
    objective: float
    rounds: int
    status: Status


def solve_dual(
    gram: Gram,
    labels: Floats,
    penalties: Floats,
    solver: str,
    size: int,
    tol: float,
    most_rounds: int,
) -> Dual:
    lower, upper = np.minimum(labels * penalties, 0), np.maximum(labels * penalties, 0)
    whole, x, gradient = Knapsack(lower, upper, 0), np.zeros(len(labels)), -labels
    # The paper tests a step of 1, which a small C would pass at once.
    unit_step = step = min(1.0, penalties.max())
    working, multiplier, rounds, idle = np.zeros(0, np.int64), 0.0, 0, 0
    while True:
        violation, multiplier = whole.violation(x, gradient, unit_step, multiplier)
        if not np.isfinite(gradient).all():
            raise ValueError("the kernel's values overflow; scale X, or lower gamma or degree")
        if violation <= tol / 2 or rounds == most_rounds or idle == MOST_IDLE_ROUNDS:
            break
        target, shift = whole.step(x, gradient, step, multiplier)
        is_free = (lower[working] < x[working]) & (x[working] < upper[working])
        # Keeping some of the last set's free variables stops the rounds from zigzagging.
        kept = working[is_free][: size // 2]
        fresh = select_working_set(target - x, gradient - shift, step, size - len(kept))
        working = np.r_[fresh, kept[~np.isin(kept, fresh)]] if size < len(x) else np.arange(len(x))

        block, start = gram.block(working), x[working]
        knapsack = Knapsack(lower[working], upper[working], start.sum())
        patience = INNER_ITERATIONS_A_VARIABLE * max(len(working), 100)
        found, iterations = solve_inner(
            block.dot,
            start,
            gradient[working],
            knapsack,
            solver,
            multiplier=multiplier,
            tol=max(tol / 4, violation / 10),
            unit_step=unit_step,
            most_iterations=patience,
        )
        if iterations == patience:
            found = solve_interior(
                block, found, gradient[working] + block @ (found - start), knapsack
            )
        move = found - start
        curvature = move @ block @ move
        gain = -(gradient[working] - multiplier) @ move - curvature / 2
        idle = 0 if gain > 1e-16 * np.abs(x).sum() else idle + 1
        if curvature > 0:
            step = float(np.clip(move @ move / curvature, 1e-6 * unit_step, unit_step))
        x[working] = found
        gradient = gradient + gram.combine(working[move != 0], move[move != 0])
        rounds += 1

    status = Status.INACCURATE if idle == MOST_IDLE_ROUNDS else Status.ITERATION_LIMIT
    objective = float(x @ (gradient - labels)) / 2
    intercept = _intercept(x, gradient, lower, upper, multiplier)
    return Dual(x, intercept, objective, rounds, Status.SOLVED if violation <= tol / 2 else status)


def select_working_set(direction: Floats, reduced: Floats, step: float, size: int) -> Indices:
    """Select the best terms of (9.3) from the two sides in turn, so their moves nearly cancel."""
    terms = direction * (direction / (2 * step) + reduced)
    sides, needed = [], []
    for side in (np.flatnonzero(direction > 0), np.flatnonzero(direction < 0)):
        if len(side):
            needed += [side[terms[side].argmin()], side[np.abs(direction[side]).argmax()]]
        best = side[np.argpartition(terms[side], size)[:size]] if len(side) > size else side
        sides.append(best[np.argsort(terms[best], kind="stable")])
    # (9.4): the next index comes from the side whose moves add up to less.
    moves = [np.abs(direction[side]) for side in sides]
    order = np.argsort(np.concatenate([np.cumsum(each) - each for each in moves]), kind="stable")
    chosen = np.concatenate(sides)[order[:size]]
    return np.r_[chosen, np.setdiff1d(np.array(needed, np.int64), chosen)]


def _intercept(
    x: Floats, gradient: Floats, lower: Floats, upper: Floats, multiplier: float
) -> float:
    """Find the intercept. Without a free variable it has a range, whose middle is usual."""
    noise = 1e-12 * (upper - lower)
    can_rise, can_fall = x < upper - noise, x > lower + noise
    if (can_rise & can_fall).any() or not (can_rise.any() and can_fall.any()):
        return -multiplier
    return -float(gradient[can_rise].min() + gradient[can_fall].max()) / 2
