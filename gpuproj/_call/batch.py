"""The points of one call, checked once and read a chunk at a time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.arrays import as_table
from gpuproj._base.limits import require_result_size
from gpuproj._base.types import AnyArray, Mask, Selection
from gpuproj._call.terms import TERMS
from gpuproj._model.bounds import Bounds, with_infinities
from gpuproj._model.matrix import Matrix

SLAB_VALUES = 2**18


@dataclass
class Chunk:
    """Some points of a batch, as contiguous tables of float32 or float64.

    A bound or a term that they share is a float64 vector. The others may still have 1e20 for
    infinity.
    """

    where: Selection
    y: NDArray[Any]
    bounds: Bounds
    start: NDArray[Any] | None  # multipliers to start from
    is_warm: bool = False  # whether `start` is better than what a neighbour would offer
    entries: NDArray[Any] | None = None
    weights: NDArray[Any] | None = None
    metric: NDArray[Any] | None = None  # by rows
    penalty: NDArray[Any] | None = None

    def select(self, points: Selection) -> "Chunk":
        """In float64, and with true infinities."""
        where = self.where
        where = np.arange(where.start, where.stop) if isinstance(where, slice) else where
        y, start, entries, weights, metric, penalty = (
            table if table is None or table.ndim == 1 else table[points].astype(float)
            for table in (self.y, self.start, self.entries, self.weights, self.metric, self.penalty)
        )
        penalty = penalty if penalty is None else with_infinities(penalty)
        assert y is not None
        # The host knows the polyhedron's own bounds by their identity.
        bounds = Bounds(
            *(side if side.ndim == 1 else with_infinities(side[points]) for side in self.bounds)
        )
        return Chunk(
            where[points], y, bounds, start, self.is_warm, entries, weights, metric, penalty
        )


class Batch:
    """Holds the caller's arrays as they are: memory for conversions is bounded by the chunk.

    `given` has "Y", and whichever of the four bounds, "warm_start", "entries" and the `TERMS` the
    call brought, with a metric's rows end to end. They are arrays of `xp`, which is NumPy or CuPy.
    """

    def __init__(
        self, matrix: Matrix, bounds: Bounds, given: Mapping[str, AnyArray], xp: Any = np
    ) -> None:
        self.m, self.n, self._matrix = matrix.m, matrix.n, matrix
        self.given, self.xp, self.is_on_device = given, xp, xp is not np
        self.shape = self._leading_shape()
        self.count = math.prod(self.shape)
        self.dtype = np.dtype(np.float32 if given["Y"].dtype.char == "f" else np.float64)
        if not self.is_on_device:
            require_result_size(self.count, self.n * self.dtype.itemsize + 8 * self.m + 26)
        self.own_sides = [name for name in Bounds._fields if name in given]
        self.default_bounds = bounds

    def chunk(self, where: Selection, start: NDArray[Any] | None = None) -> Chunk:
        """On the host. `start` takes the place of the batch's own."""
        if start is None and "warm_start" in self.given:
            start = self._host_rows("warm_start", where)
        entries = self._host_rows("entries", where) if "entries" in self.given else None
        y = self._host_rows("Y", where)
        terms = {name: self.on_host(name, where) for name in TERMS if name in self.given}
        return Chunk(where, y, self.bounds(where), start, start is not None, entries, **terms)

    def on_host(self, name: str, where: Selection) -> NDArray[Any]:
        """A table, or in float64 the one vector that the points share."""
        if not self.is_shared(name):
            return self._host_rows(name, where)
        vector = self._to_host(self.shared(name))
        is_bound = name == "penalty" or name in Bounds._fields
        return with_infinities(vector) if is_bound else np.array(vector, float)

    def subset(self, points: Selection, **replaced: AnyArray) -> "Batch":
        """Those points as a flat batch. None takes an argument away."""
        given = {
            name: each for name, each in (self.parts(points) | replaced).items() if each is not None
        }
        return Batch(self._matrix, self.default_bounds, given, self.xp)

    def parts(self, where: Selection) -> dict[str, AnyArray]:
        """Each argument for those points, where it is: a table, or one vector that they share."""
        return {
            name: self.shared(name)
            if name != "Y" and self.is_shared(name)
            else self.rows(name, where)
            for name in self.given
        }

    def differing(self) -> tuple[Mask, Mask]:
        """The rows and the variables that are not as in the polyhedron, for some point."""
        found = np.zeros(self.m, bool), np.zeros(self.n, bool)
        for name in self.own_sides + ["penalty"] * ("penalty" in self.given):
            marks = found[name in ("lower", "upper")]
            usual = (
                np.full(self.m, np.inf) if name == "penalty" else getattr(self.default_bounds, name)
            )
            if self.is_on_device:
                marks[:] = True  # to look would cost a wait
                continue
            count, step = (
                1 if self.is_shared(name) else self.count,
                1 + SLAB_VALUES // (len(usual) + 1),
            )
            for first in range(0, min(count, self.count), step):
                marks |= (self.rows(name, slice(first, min(first + step, count))) != usual).any(
                    axis=0
                )
                if marks.all():
                    break
        return found

    def is_shared(self, name: str) -> bool:
        """Whether one vector of this argument serves every point."""
        return name not in self.given or math.prod(self.given[name].shape[:-1]) == 1

    def shared(self, name: str) -> AnyArray:
        return self.xp.broadcast_to(self.given[name].reshape(-1), (self.width(name),))

    def width(self, name: str) -> int:
        if name == "entries":
            return len(self._matrix.values)
        if name == "metric":
            return self.n * self.n
        return self.n if name in ("Y", "lower", "upper", "weights") else self.m

    def bounds(self, where: Selection) -> Bounds:
        if not self.own_sides:
            return self.default_bounds
        return self.default_bounds._replace(
            **{name: self.on_host(name, where) for name in self.own_sides}
        )

    def table(self, name: str) -> AnyArray:
        """A row for every point, or None where the call lacks that argument."""
        return self.rows(name, slice(0, self.count)) if name in self.given else None

    def rows(self, name: str, where: Selection) -> NDArray[Any]:
        array: NDArray[Any] = self.given[name]
        width = self.width(name)
        if array.shape != (*self.shape, width):
            array = self.xp.broadcast_to(array, (*self.shape, width))
        is_whole = isinstance(where, slice) and where == slice(0, self.count)
        if array.ndim <= 2 or array.flags.c_contiguous or is_whole:
            return array.reshape(self.count, width)[
                where if isinstance(where, slice) else self.xp.asarray(where)
            ]
        # Flattening this one would copy all of it.
        points = np.arange(where.start, where.stop) if isinstance(where, slice) else where
        return array[tuple(map(self.xp.asarray, np.unravel_index(points, self.shape)))]

    def _host_rows(self, name: str, where: Selection) -> NDArray[Any]:
        return as_table(self._to_host(self.rows(name, where)))

    def _to_host(self, array: AnyArray) -> NDArray[Any]:
        return array.get() if self.is_on_device else array

    def _leading_shape(self) -> tuple[int, ...]:
        given, n = self.given, self.n
        shape = tuple(given["Y"].shape)
        if shape[-1:] != (n,):
            raise ValueError(
                f"Y must have shape (..., {n}), one point a row, but its shape is {shape}"
            )
        leading = shape[:-1]
        for name, array in given.items():
            if name == "Y":
                continue
            shape, width = tuple(array.shape), self.width(name)
            if shape[-1:] not in (
                [(width,)] if name in ("warm_start", "entries") else [(), (1,), (width,)]
            ):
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
