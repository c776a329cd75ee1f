"""The polyhedra among the sets, taken together, which show a point's masks and mixed units."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.lazy import cached_property
from gpuproj._base.types import Floats
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._model.scales import MASK_GAP, Blocks


class Polyhedra:
    def __init__(self, shapes: Iterable[Any], n: int) -> None:
        self.given = [shape for shape in shapes if isinstance(shape, Polyhedron)]
        self._lower = np.max([np.full(n, -np.inf), *(P.lower for P in self.given)], axis=0)
        self._upper = np.min([np.full(n, np.inf), *(P.upper for P in self.given)], axis=0)

    def clip(self, x: Floats) -> Floats:
        return np.clip(x, self._lower, self._upper)

    @cached_property
    def whole(self) -> Polyhedron:
        A = sp.vstack([P.A for P in self.given])
        rows = (
            np.concatenate(sides)
            for sides in zip(*((P.row_lower, P.row_upper) for P in self.given), strict=True)
        )
        return Polyhedron(A, next(rows), next(rows), self._lower, self._upper)

    def tamed(self, x0: Floats) -> Floats:
        size, excess = np.abs(self.clip(x0)).max(), np.abs(x0 - self.clip(x0))
        while (grown := excess[excess <= MASK_GAP * size].max(initial=0)) > size:
            size = grown
        depth = MASK_GAP * size if size else np.inf
        return np.clip(x0, self._lower - depth, self._upper + depth)

    def mix_scales(self, x0: Floats) -> bool:
        """Tell whether x0 has masks, or its blocks differ widely in size."""
        if not self.given or (self._lower > self._upper).any():
            return False
        sizes = Blocks(parts_of(self.whole).matrix).largest(np.abs(x0)[None])
        is_uneven = sizes.max() > MASK_GAP * sizes[sizes > 0].min(initial=np.inf)
        return bool(is_uneven or (self.tamed(x0) != x0).any())
