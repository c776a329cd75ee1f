"""Projection onto a box with a fixed sum, by the core's kernel, without a call's overhead."""

import math

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Floats
from gpuproj._call.answers import COUNTERS
from gpuproj._cpu.work import PENDING, Arrays
from gpuproj._model.bounds import Bounds


class Knapsack:
    def __init__(self, lower: Floats, upper: Floats, total: float) -> None:
        n, one = len(lower), np.ones(1)
        self.lower, self.upper, self._coefficient = lower, upper, 1 / math.sqrt(n)
        entries = np.zeros(n, np.int64), np.arange(n), np.full(n, self._coefficient)
        self._problem, self._stop = _native.Problem(n, *entries, one, one), _native.Stop(math.inf)
        target = one * total * self._coefficient
        bounds = Bounds(target, target, lower, upper)
        y, x = np.zeros((2, 1, n))
        state = np.zeros((1, 1)), np.zeros(1, np.int8), np.zeros((1, COUNTERS), np.int32)
        self._arrays = Arrays(y, bounds, one * (upper - lower).min(), x, *state)
        self._points = self._arrays.on(self._problem)

    def step(
        self, x: Floats, gradient: Floats, length: float, guess: float
    ) -> tuple[Floats, float]:
        """The projection of x - length * gradient, and its multiplier, of which `guess` is one."""
        arrays = self._arrays
        arrays.y[0] = x - length * (gradient - guess)
        arrays.outcome[0], arrays.multipliers[0] = PENDING, 0
        _native.solve_disjoint_rows(self._problem, self._points, self._stop)
        if arrays.outcome[0] == PENDING:  # the sum is at an end of its range, to within rounding
            return x.copy(), guess
        return arrays.x[0].copy(), guess + arrays.multipliers[0, 0] * self._coefficient / length

    def violation(
        self, x: Floats, gradient: Floats, length: float, guess: float
    ) -> tuple[float, float]:
        """The largest entry of the paper's e, for a step of `length`, and the multiplier."""
        target, multiplier = self.step(x, gradient, length, guess)
        return float(np.abs(target - x).max()) / length, multiplier
