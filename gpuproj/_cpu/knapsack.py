"""Projection onto a box with a fixed sum, by the core's kernel, without a call's overhead."""

import math

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Floats


class Knapsack:
    def __init__(self, lower: Floats, upper: Floats, total: float) -> None:
        n, one = len(lower), np.ones(1)
        self.lower, self.upper, self._coefficient = lower, upper, 1 / math.sqrt(n)
        entries = np.zeros(n, np.int64), np.arange(n), np.full(n, self._coefficient)
        self._problem = _native.Problem(n, *entries, one, one)
        self._target, self._size = total * self._coefficient, float((upper - lower).min())

    def step(
        self, x: Floats, gradient: Floats, length: float, guess: float
    ) -> tuple[Floats, float]:
        """Project x - length * gradient, and return that with its multiplier, from a `guess`."""
        y, found = x - length * (gradient - guess), np.empty_like(x)
        multiplier = _native.solve_knapsack(
            self._problem, y, self.lower, self.upper, self._target, self._size, found
        )
        if multiplier is None:  # the sum is at an end of its range, to within rounding
            return x.copy(), guess
        return found, guess + multiplier * self._coefficient / length

    def violation(
        self, x: Floats, gradient: Floats, length: float, guess: float
    ) -> tuple[float, float]:
        """Return the largest entry of the paper's e for a step of `length`, and the multiplier."""
        target, multiplier = self.step(x, gradient, length, guess)
        return float(np.abs(target - x).max()) / length, multiplier
