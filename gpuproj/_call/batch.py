"""The points of one call, checked once and read a chunk at a time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.arrays import as_table
from gpuproj._base.limits import require_result_size
from gpuproj._base.types import AnyArray, Selection
from gpuproj._call.arguments import LIMITS, TERMS, ending_of, joint_leading_shape
from gpuproj._model.bounds import Bounds, with_infinities
from gpuproj._model.matrix import Matrix


@dataclass
class Chunk:
    """Some points of a batch, as contiguous tables of float32 or float64.

    A bound or a term that they share is a float64 vector. The others may still have 1e20 for
    infinity.
    """

    where: Selection
    y: NDArray[Any]  # it has no columns in a chunk of limits alone
    bounds: Bounds
    start: NDArray[Any] | None = None  # multipliers to start from
    is_warm: bool = False  # whether `start` is better than what a neighbour would offer
    others: Mapping[str, NDArray[Any]] = field(default_factory=dict)  # the entries and the terms

    @property
    def entries(self) -> NDArray[Any] | None:
        return self.others.get("entries")

    @property
    def penalty(self) -> NDArray[Any] | None:
        return self.others.get("penalty")

    def select(self, points: Selection) -> "Chunk":
        """Copy some of its points, in float64 and with true infinities."""

        def selected(name: str, table: NDArray[Any]) -> NDArray[Any]:
            if table.ndim == 1:  # the host knows the polyhedron's own bounds by their identity
                return table
            return with_infinities(table[points]) if name in LIMITS else table[points].astype(float)

        where = self.where
        where = np.arange(where.start, where.stop) if isinstance(where, slice) else where
        return Chunk(
            where[points],
            selected("Y", self.y),
            Bounds(*map(selected, Bounds._fields, self.bounds)),
            None if self.start is None else selected("warm_start", self.start),
            self.is_warm,
            {name: selected(name, table) for name, table in self.others.items()},
        )


class Batch:
    """A call's points and arrays, held as given, so that conversions cost only a chunk's memory.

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
        self.default_bounds, self.has_start = bounds, "warm_start" in given

    def chunk(self, where: Selection, start: NDArray[Any] | None = None) -> Chunk:
        """Copy some points to a chunk on the host. A `start` replaces the batch's warm start."""
        if start is None and "warm_start" in self.given:
            start = self._host_rows("warm_start", where)
        others = {name: self.on_host(name, where) for name in TERMS if name in self.given}
        if "entries" in self.given:
            others["entries"] = self._host_rows("entries", where)
        y = self._host_rows("Y", where)
        return Chunk(where, y, self.bounds(where), start, start is not None, others)

    def limits(self, where: slice) -> Chunk:
        """Copy the bounds and the penalty of those points to the host, without the points."""
        others = {"penalty": self.on_host("penalty", where)} if "penalty" in self.given else {}
        return Chunk(
            where, np.empty((where.stop - where.start, 0)), self.bounds(where), others=others
        )

    def on_host(self, name: str, where: Selection) -> NDArray[Any]:
        """Fetch an argument for some points: a table, or in float64 the vector that they share."""
        if not self.is_shared(name):
            return self._host_rows(name, where)
        vector = self._to_host(self.shared(name))
        return with_infinities(vector) if name in LIMITS else np.array(vector, float)

    def subset(self, points: Selection) -> "Batch":
        """Select some points as a flat batch."""
        return Batch(self._matrix, self.default_bounds, self.parts(points), self.xp)

    def parts(self, where: Selection) -> dict[str, AnyArray]:
        """Return each argument for some points, on its device: a table, or one shared vector."""
        return {
            name: self.shared(name)
            if name != "Y" and self.is_shared(name)
            else self.rows(name, where)
            for name in self.given
        }

    def is_shared(self, name: str) -> bool:
        """Tell whether one vector of this argument serves every point."""
        return name not in self.given or math.prod(self.given[name].shape[:-1]) == 1

    def shared(self, name: str) -> AnyArray:
        return self.xp.broadcast_to(self.given[name].reshape(-1), (self.width(name),))

    def width(self, name: str) -> int:
        """Return the number of values that one point has of that argument."""
        return math.prod(self.ending(name))

    def ending(self, name: str) -> tuple[int, ...]:
        """Return the lengths of that argument's own axes, as the caller gives it."""
        return ending_of(name, self._matrix)

    def bounds(self, where: Selection) -> Bounds:
        if not self.own_sides:
            return self.default_bounds
        return self.default_bounds._replace(
            **{name: self.on_host(name, where) for name in self.own_sides}
        )

    def table(self, name: str) -> AnyArray:
        """Return an argument with a row for every point, or None where the call lacks it."""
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
            leading = joint_leading_shape(name, array.shape, (self.width(name),), leading)
        return leading
