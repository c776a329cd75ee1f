"""The inner solvers, for a convex quadratic over a knapsack: ASL, and gradient projection."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Floats
from gpuproj._pipeline import Knapsack

MEMORY = 8  # of the nonmonotone line search
CYCLE = 4  # of ASL's cyclic BB step
LONGEST_STEP = 1e8


class Solution(NamedTuple):
    x: Floats
    iterations: int


def solve_inner(
    multiply: Callable[[Floats], Floats],
    x: Floats,
    gradient: Floats,
    knapsack: Knapsack,
    solver: str,
    *,
    multiplier: float,
    tol: float,
    unit_step: float,
    most_iterations: int,
) -> Solution:
    """Solve a working set's problem, where `multiply` applies the Hessian.

    The violation is measured for a step of `unit_step`.
    """
    lower, upper, gradient, direction = (
        knapsack.lower,
        knapsack.upper,
        gradient.copy(),
        np.empty_like(x),
    )
    values, value, step, earlier = deque([0.0], MEMORY), 0.0, unit_step, (0.0, 0.0)
    iteration = 0
    while iteration < most_iterations:
        if (
            iteration % CYCLE == 0
            and knapsack.violation(x, gradient, unit_step, multiplier)[0] <= tol
        ):
            break
        if solver == "asl":
            multiplier = _native.affine_scaling_direction(
                x, gradient, lower, upper, step, multiplier, direction
            )
        else:
            direction, multiplier = knapsack.step(x, gradient, step, multiplier)
            direction -= x
        change = multiply(direction)
        slope, curvature = float((gradient - multiplier) @ direction), float(direction @ change)
        if not slope < 0:
            break
        share = 1.0
        if value + slope + curvature / 2 > max(values) + 1e-4 * slope:
            share = min(1.0, -slope / curvature)
        x = np.minimum(np.maximum(x + share * direction, lower), upper)
        gradient += share * change
        value += share * (slope + share * curvature / 2)
        values.append(value)

        # Gradient projection pools two steps, as Dai and Fletcher's does.
        length, bend = share**2 * float(direction @ direction), share**2 * curvature
        if solver == "gp":
            length, bend, earlier = length + earlier[0], bend + earlier[1], (length, bend)
        if solver == "gp" or iteration % CYCLE == 0 or share < 1:
            step = length / max(bend, length / (LONGEST_STEP * unit_step))
        iteration += 1
    if solver == "asl":
        x = _land(multiply, x, gradient, knapsack, min(step, unit_step), multiplier)
    return Solution(x, iteration)


def _land(
    multiply: Callable[[Floats], Floats],
    x: Floats,
    gradient: Floats,
    knapsack: Knapsack,
    step: float,
    guess: float,
) -> Floats:
    """Put variables on the bounds that ASL only approaches, by one projected step."""
    for _ in range(8):
        target, multiplier = knapsack.step(x, gradient, step, guess)
        if (target - x) @ (gradient - multiplier + multiply(target - x) / 2) <= 0:
            return target
        step /= 10
    return x
