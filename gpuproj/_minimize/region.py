"""The polyhedron of each row of a flat batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuproj._base.types import AnyArray, Indices
from gpuproj._call.arguments import ARGUMENTS, OVERRIDES, ending_of
from gpuproj._call.result import Result
from gpuproj._model.bounds import Bounds
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline import Core, Gpu


class Region:
    """The feasible set of each row.

    `own` has the call's bounds and matrix: a table with a row for each, or what all share.
    """

    def __init__(
        self, core: Core, P: Polyhedron, gpu: Gpu | None, own: Mapping[str, AnyArray]
    ) -> None:
        self.core, self.polyhedron, self.gpu, self.own = core, P, gpu, own
        self.xp: Any = gpu.cupy if gpu else np
        self._in_places = tuple(map(own.get, OVERRIDES[: OVERRIDES.index("weights")]))

    def flattened(self, leading: tuple[int, ...]) -> "Region":
        """Make the region from the call's arrays as given, with their leading axes as one."""
        xp, own = self.xp, {}
        for name, array in self.own.items():
            ending = ending_of(name, parts_of(self.polyhedron).matrix)
            is_shared = array.ndim <= len(ending)
            whole = xp.ascontiguousarray(
                xp.broadcast_to(array, ending if is_shared else leading + ending), float
            )
            own[name] = whole if is_shared else whole.reshape(int(np.prod(leading)), *ending)
        return Region(self.core, self.polyhedron, self.gpu, own)

    def of_rows(self, rows: Indices) -> "Region":
        at = self.xp.asarray(rows)
        own = {
            name: each[at] if each.ndim > len(ARGUMENTS[name].axes) else each
            for name, each in self.own.items()
        }
        return Region(self.core, self.polyhedron, self.gpu, own)

    def on_host(self) -> "Region":
        return Region(
            self.core,
            self.polyhedron,
            None,
            {name: self.to_host(each) for name, each in self.own.items()},
        )

    def bounds(self) -> Bounds:
        usual = parts_of(self.polyhedron).bounds._asdict()
        return Bounds(*(self.xp.asarray(self.own.get(name, side)) for name, side in usual.items()))

    def project(
        self, y: AnyArray, start: AnyArray = None, weights: AnyArray = None, metric: AnyArray = None
    ) -> Result:
        return self.core.project(y, start, overrides=(*self._in_places, weights, metric))

    def to_host(self, array: AnyArray) -> Any:
        return array.get() if self.gpu else array
