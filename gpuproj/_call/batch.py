"""The points of one call, checked once and read a chunk at a time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.limits import require_result_size
from gpuproj._base.types import AnyArray, Floats, Selection
from gpuproj._model.bounds import Bounds, with_infinities
from gpuproj._model.polyhedron import Polyhedron, parts_of


@dataclass
class Chunk:
    """Some points of a batch, as contiguous float64."""

    where: Selection
    y: Floats
    bounds: Bounds
    start: Floats | None  # multipliers to start from
    is_warm: bool = False  # whether `start` is better than what a neighbour would offer

    def select(self, points: Selection) -> "Chunk":
        where = self.where
        where = np.arange(where.start, where.stop) if isinstance(where, slice) else where
        start = None if self.start is None else self.start[points]
        # The host knows the polyhedron's own bounds by their identity.
        is_shared = all(side.ndim == 1 for side in self.bounds)
        bounds = self.bounds if is_shared else self.bounds.select(points)
        return Chunk(where[points], self.y[points], bounds, start, self.is_warm)


class Batch:
    """Holds the caller's arrays as they are: memory for conversions is bounded by the chunk.

    `given` has "Y", and whichever of the four bounds and "warm_start" the call brought. They
    are arrays of `xp`, which is NumPy or CuPy.
    """

    def __init__(self, polyhedron: Polyhedron, given: Mapping[str, AnyArray], xp: Any = np) -> None:
        self.m, self.n = polyhedron.shape
        self.given, self._xp, self.is_on_device = given, xp, xp is not np
        self.shape = _leading_shape(given, self.m, self.n)
        self.count = math.prod(self.shape)
        self.dtype = np.dtype(np.float32 if given["Y"].dtype.char == "f" else np.float64)
        if not self.is_on_device:
            require_result_size(self.count, self.n * self.dtype.itemsize + 8 * self.m + 26)
        self.has_own_bounds = any(name in given for name in Bounds._fields)
        self.default_bounds = parts_of(polyhedron).bounds

    def chunk(self, where: Selection) -> Chunk:
        y = np.ascontiguousarray(self.rows("Y", where), np.float64)
        start = None
        if "warm_start" in self.given:
            start = self.rows("warm_start", where).astype(np.float64, order="C")
        return Chunk(where, y, self.bounds(where), start, start is not None)

    def is_shared(self, name: str) -> bool:
        """Whether one vector of this argument serves every point."""
        return name not in self.given or math.prod(self.given[name].shape[:-1]) == 1

    def shared(self, name: str) -> AnyArray:
        return self._xp.broadcast_to(self.given[name].reshape(-1), (self.width(name),))

    def width(self, name: str) -> int:
        return _width(name, self.m, self.n)

    def bounds(self, where: Selection) -> Bounds:
        if not self.has_own_bounds:
            return self.default_bounds
        sides = self.default_bounds._asdict()
        for name in sides.keys() & self.given.keys():
            values = self.shared(name) if self.is_shared(name) else self.rows(name, where)
            sides[name] = with_infinities(values)
        return Bounds(**sides)

    def rows(self, name: str, where: Selection) -> NDArray[Any]:
        array: NDArray[Any] = self.given[name]
        width = self.width(name)
        if array.shape != (*self.shape, width):
            array = self._xp.broadcast_to(array, (*self.shape, width))
        if array.ndim <= 2 or array.flags.c_contiguous:
            return array.reshape(self.count, width)[where]
        # Flattening this one would copy all of it.
        points = np.arange(where.start, where.stop) if isinstance(where, slice) else where
        return array[tuple(map(self._xp.asarray, np.unravel_index(points, self.shape)))]


def _width(name: str, m: int, n: int) -> int:
    return n if name in ("Y", "lower", "upper") else m


def _leading_shape(given: Mapping[str, AnyArray], m: int, n: int) -> tuple[int, ...]:
    shape = tuple(given["Y"].shape)
    if shape[-1:] != (n,):
        raise ValueError(f"Y must have shape (..., {n}), one point a row, but its shape is {shape}")
    leading = shape[:-1]
    for name, array in given.items():
        if name == "Y":
            continue
        shape, width = tuple(array.shape), _width(name, m, n)
        if shape[-1:] not in ([(width,)] if name == "warm_start" else [(), (1,), (width,)]):
            raise ValueError(f"{name} must have shape (..., {width}), but its shape is {shape}")
        try:
            joint = np.broadcast_shapes(leading, shape[:-1])
        except ValueError:
            joint = None
        # A start only helps, so it must not add points.
        if joint is None or (name == "warm_start" and joint != leading):
            raise ValueError(
                f"{name} has shape {shape}, which does not broadcast against the batch's "
                f"{(*leading, width)}"
            )
        leading = joint
    return leading
