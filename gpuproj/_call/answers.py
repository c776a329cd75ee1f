"""The arrays that a call fills, a chunk at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.types import AnyArray, Floats, Selection
from gpuproj._call.batch import Batch
from gpuproj._call.status import Status
from gpuproj._model.bounds import Bounds

COUNTERS = 4


@dataclass
class Answers:
    """The arrays that a call fills, one row a point.

    Where a point is infeasible, `multipliers` holds its ray.
    """

    x: Floats
    multipliers: Floats
    error: Floats
    status: NDArray[np.int8]
    stages: NDArray[np.int8]
    counters: NDArray[np.int32]

    @classmethod
    def allocate(cls, count: int, m: int, n: int, dtype: AnyArray = np.float64) -> "Answers":
        return cls(
            np.empty((count, n), dtype),
            np.empty((count, m)),
            np.empty(count),
            np.full(count, Status.TIME_LIMIT, np.int8),
            np.zeros(count, np.int8),
            np.zeros((count, COUNTERS), np.int32),
        )

    def window(self, where: Selection) -> "Answers | None":
        """Return views of these rows that a chunk can be solved in, if the rows are contiguous."""
        if not isinstance(where, slice):
            return None
        return Answers(*(array[where] for array in vars(self).values()))

    def put(self, where: Selection, part: "Answers", bounds: Bounds) -> None:
        x = part.x if self.x.dtype == np.float64 else round_within(part.x, bounds, np)
        self._put_values(where, x, part.multipliers, part.error)
        self.status[where] = part.status
        self.stages[where] = part.stages
        self.counters[where] += part.counters

    def extract_rays(self) -> Floats:
        """Take the infeasible points' rays out of the multipliers, and leave NaN there."""
        rays = self.blank_rays()
        if self.status.any():
            self.move_rays(np.flatnonzero(self.status == Status.INFEASIBLE), rays)
        return rays

    def blank_rays(self) -> Floats:
        return np.zeros(self.multipliers.shape)

    def move_rays(self, points: AnyArray, rays: Floats) -> None:
        rays[points] = self.multipliers[points]
        self.multipliers[points] = np.nan

    def _put_values(self, where: Selection, *values: AnyArray) -> None:
        self.x[where], self.multipliers[where], self.error[where] = values


class Answered(NamedTuple):
    """A finished call's x and multipliers, one point a row, with the limits that they met."""

    x: AnyArray
    multipliers: AnyArray
    limits: Batch


def round_within(x: AnyArray, bounds: Bounds, xp: AnyArray) -> AnyArray:
    """Round x to float32.

    Where the nearest value breaks a bound, take the next one inward if it fits.
    """
    with np.errstate(over="ignore"):
        nearest = x.astype(np.float32)
    up, down = xp.nextafter(nearest, np.float32("inf")), xp.nextafter(nearest, np.float32("-inf"))
    return _inward(nearest, up, down, bounds, xp)


# The bits after the point, and the least exponent of a normal number.
HALF_FORMATS = {"float16": (10, -14), "bfloat16": (7, -126)}


def narrow_within(x: AnyArray, bounds: Bounds, name: str) -> AnyArray:
    """Round x to a half format as `round_within` does, and return those values in float32."""
    digits, least = HALF_FORMATS[name]
    with np.errstate(invalid="ignore", over="ignore"):
        exponents = np.maximum(np.frexp(x)[1] - 1, least) - digits
        steps = np.ldexp(x, -exponents)
        nearest, up, down = (
            np.ldexp(way(steps), exponents) for way in (np.rint, np.ceil, np.floor)
        )
    return _inward(nearest, up, down, bounds, np)


def _inward(
    nearest: AnyArray, up: AnyArray, down: AnyArray, bounds: Bounds, xp: AnyArray
) -> AnyArray:
    rounded = xp.where((nearest < bounds.lower) & (up <= bounds.upper), up, nearest)
    return xp.where((nearest > bounds.upper) & (down >= bounds.lower), down, rounded)
