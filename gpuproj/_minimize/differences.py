"""Gradients by differences of second order, for a function that comes without its own."""

from collections.abc import Callable

import numpy as np

from gpuproj._base.types import Floats
from gpuproj._minimize.domain import Domain

STEP_SHARE = 6e-6  # the cube root of rounding, as a share of a variable's size
MOST_SIZES = 8  # that are tried for a small variable
AGREEMENT = 0.01  # between two curvatures, which shows that neither is rounding
DRIFT = 3  # the factor by which a variable may change before its size is chosen again


class Differences:
    """The gradient of `value_at`, which is asked only about points of the domain."""

    def __init__(self, value_at: Callable[[Floats], float], domain: Domain) -> None:
        self._value_at, self._domain = value_at, domain
        self._unit_sizes = np.minimum(1.0, domain.upper - domain.lower)
        self._sizes, self._chosen_at = self._unit_sizes.copy(), np.zeros(len(domain.lower))

    def gradient(self, x: Floats, value: float) -> Floats:
        is_small = (np.abs(x) < 0.1 * self._unit_sizes) & (x != 0)
        has_drifted = (np.abs(x) > DRIFT * self._chosen_at) | (DRIFT * np.abs(x) < self._chosen_at)
        self._sizes = np.where(is_small, self._sizes, np.maximum(np.abs(x), self._unit_sizes))
        self._chosen_at[~is_small] = 0
        gradient, inward = np.zeros_like(x), None
        for j in np.flatnonzero(self._unit_sizes).tolist():
            axis = np.zeros_like(x)
            axis[j] = 1
            if is_small[j] and has_drifted[j] and any(self._domain.rooms(x, axis)):
                self._sizes[j], self._chosen_at[j] = self._size_of(j, x, value, axis), abs(x[j])
            step = STEP_SHARE * self._sizes[j]
            if not self._domain.has_rows or max(self._domain.rooms(x, axis)) >= 2.5 * step:
                gradient[j] = self._along(x, value, axis, step)[0]
                continue
            # In a corner the axis leaves the domain both ways, but not once it is tilted inward.
            if inward is None:
                way = self._domain.inward(x, self._sizes, 10 * STEP_SHARE)
                inward = way, self._slope(x, value, way)
            slope = self._slope(x, value, self._sizes[j] * axis + inward[0])
            gradient[j] = (slope - inward[1]) / self._sizes[j]
        return gradient

    def _slope(self, x: Floats, value: float, way: Floats) -> float:
        length = np.abs(way / np.maximum(self._sizes, 1e-300)).max()
        return self._along(x, value, way, STEP_SHARE / length)[0] if length else 0.0

    def _size_of(self, j: int, x: Floats, value: float, axis: Floats) -> float:
        """Find the least size, from the variable's own up to 1, whose step shows a curvature.

        The variable may be small because its unit is, or only because it is passing zero.
        """
        count = min(MOST_SIZES, int(np.log10(self._unit_sizes[j]) - np.log10(abs(x[j])))) + 1
        earlier = np.nan, np.nan
        for size in np.geomspace(abs(x[j]), self._unit_sizes[j], max(count, 2)).tolist():
            curvature = self._along(x, value, axis, STEP_SHARE * size)[1]
            if abs(curvature - earlier[1]) < AGREEMENT * abs(curvature):
                return earlier[0]
            earlier = size, curvature
        return float(self._unit_sizes[j])

    def _along(self, x: Floats, value: float, way: Floats, step: float) -> tuple[float, float]:
        """Return the slope and the curvature of the parabola through x and two points that way."""
        back, ahead = self._domain.rooms(x, way)
        if min(back, ahead) >= step:
            offsets = step, -step
        else:
            step = min(step, max(back, ahead) / 2.5) * (1 if ahead > back else -1)
            offsets = step, 2 * step
        j = np.argmax(np.abs(way))
        points = [
            np.clip(x + each * way, self._domain.lower, self._domain.upper) for each in offsets
        ]
        near, far = ((point[j] - x[j]) / way[j] for point in points)  # as they were rounded
        if near == 0 or near == far:
            return 0.0, 0.0
        first, second = (self._value_at(p) - value for p in points)
        half_curvature = (second / far - first / near) / (far - near)
        return first / near - half_curvature * near, 2 * half_curvature
