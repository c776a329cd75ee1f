"""Mehrotra's method for a convex quadratic over a knapsack, where first-order steps stall."""

import numpy as np
from scipy.linalg import lapack

from gpuproj._base.types import Floats
from gpuproj._pipeline import Knapsack

MOST_STEPS = 60
SIDES = np.array([[1.0], [-1.0]])  # how the slacks below and above change with x


def solve_interior(hessian: Floats, start: Floats, gradient: Floats, knapsack: Knapsack) -> Floats:
    """Improve on a feasible `start`, where `gradient` is taken, by an interior point method."""
    widths, total = knapsack.upper - knapsack.lower, start.sum()
    # A variable with no room gets a trace of it, which the last projection takes back.
    slacks = np.tile(np.maximum(widths, 1e-14 * widths.max()) / 2, (2, 1))
    x, multiplier, ones = knapsack.lower + widths / 2, 0.0, np.ones(len(start))
    duals = np.full_like(slacks, 1 + np.abs(gradient + hessian @ (x - start)).mean())
    rounding = 1e-14 * hessian.diagonal().max()
    for _ in range(MOST_STEPS):
        gap = (slacks * duals).mean()
        matrix = hessian + np.diag((duals / slacks).sum(axis=0) + rounding)
        factor, failure = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
        if failure or not gap > 1e-15 * widths.max():
            break
        reduced = gradient + hessian @ (x - start) - multiplier
        along, aims = lapack.dpotrs(factor, ones, lower=True)[0], np.zeros_like(slacks)
        for is_corrector in (False, True):
            move = lapack.dpotrs(factor, (SIDES * aims / slacks).sum(0) - reduced, lower=True)[0]
            rise = (total - x.sum() - move.sum()) / along.sum()
            move += rise * along
            slack_moves = SIDES * move
            dual_moves = (aims - duals * slack_moves) / slacks - duals
            share = 1 / max(1, -(slack_moves / slacks).min(), -(dual_moves / duals).min())
            if not is_corrector:
                reached = ((slacks + share * slack_moves) * (duals + share * dual_moves)).mean()
                aims = gap * (reached / gap) ** 3 - slack_moves * dual_moves
        share *= 0.995
        x, multiplier = x + share * move, multiplier + share * rise
        slacks, duals = slacks + share * slack_moves, duals + share * dual_moves
    # A step that is safe for any curvature puts the variables near a bound on it.
    step = 1 / max(float(hessian.trace()), 1 / widths.max())
    x = knapsack.step(x, gradient + hessian @ (x - start), step, multiplier)[0]
    is_better = (x - start) @ (gradient - multiplier + hessian @ (x - start) / 2) < 0
    return x if is_better else start
