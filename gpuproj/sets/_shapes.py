"""Convex sets, each of which can cut a point off from itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuproj._base.arrays import real_array, real_vector
from gpuproj._base.public import public
from gpuproj._base.types import AnyArray, Floats
from gpuproj._call.status import Status
from gpuproj._model.polyhedron import Polyhedron, parts_of, sized_for
from gpuproj._pipeline import Core


class Cut(NamedTuple):
    """The half-space normal @ x >= offset. The normal has length 1, or 0 for an empty set."""

    normal: Floats
    offset: float

    @classmethod
    def scaled(cls, normal: Floats, offset: float | Floats) -> "Cut":
        length = float(np.linalg.norm(normal)) or 1.0
        return cls(normal / length, float(offset) / length)

    def depth(self, x: Floats) -> float:
        return self.offset - float(self.normal @ x)


def finite_vector(name: str, value: AnyArray) -> Floats:
    vector = real_array(name, value).astype(float)
    if vector.ndim != 1 or not len(vector):
        raise ValueError(f"{name} must be a vector, but its shape is {vector.shape}")
    if not np.isfinite(vector).all():
        raise ValueError(f"{name}[{np.argmin(np.isfinite(vector))}] is not finite")
    return vector


@public("gpuproj.sets")
class Ball:
    """The points within `radius` of `center`."""

    def __init__(self, center: AnyArray, radius: float) -> None:
        self.center = finite_vector("center", center)
        self.radius = float(real_vector("radius", radius, 1, "ball")[0])
        if not 0 <= self.radius < np.inf:
            raise ValueError(f"radius must be finite and at least 0, but it is {radius}")

    def __repr__(self) -> str:
        return f"Ball({self.center}, {self.radius})"


@public("gpuproj.sets")
class Box(Polyhedron):
    """The points with ``lower <= x <= upper``. Each is a scalar or a vector."""

    def __init__(self, lower: AnyArray = -np.inf, upper: AnyArray = np.inf) -> None:
        super().__init__(None, lower=lower, upper=upper)

    def __reduce__(self) -> tuple[Any, ...]:
        return Box, self._arguments()[3:]


@public("gpuproj.sets")
class Halfspace(Polyhedron):
    """The points with ``normal @ x <= offset``."""

    def __init__(self, normal: AnyArray, offset: float) -> None:
        super().__init__(finite_vector("normal", normal)[None], row_upper=offset)

    def __reduce__(self) -> tuple[Any, ...]:
        return Halfspace, (self.A.toarray()[0], self.row_upper[0])


Cutter = Callable[[Floats], Cut | None]


class Faces:
    """A polyhedron's rows and bounds as slabs: least <= normal @ x <= most, with unit normals."""

    def __init__(self, P: Polyhedron) -> None:
        self.polyhedron, (self._matrix, norms) = P, parts_of(P).matrix.with_unit_rows()
        self._A = self._matrix.to_scipy()
        self.least, self.most = (
            np.r_[P.row_lower / norms, P.lower],
            np.r_[P.row_upper / norms, P.upper],
        )

    def levels(self, x: Floats) -> Floats:
        return np.concatenate([self._A @ x, x])

    def normal(self, k: int) -> Floats:
        matrix, normal = self._matrix, np.zeros(self._matrix.n)
        if k >= matrix.m:
            normal[k - matrix.m] = 1
        else:
            entries = slice(*matrix.row_starts[k : k + 2])
            normal[matrix.columns[entries]] = matrix.values[entries]
        return normal

    def side(self, k: int, level: float) -> Cut:
        """Return the face of slab k that a point at `level` lies beyond."""
        if level < self.least[k]:
            return Cut(self.normal(k), self.least[k])
        return Cut(-self.normal(k), -self.most[k])

    def deepest(self, x: Floats) -> Cut | None:
        levels = self.levels(x)
        depths = np.maximum(self.least - levels, levels - self.most)
        k = int(depths.argmax())
        return self.side(k, levels[k]) if depths[k] > 0 else None


def box_cut(P: Polyhedron, force: Floats) -> tuple[Floats, float]:
    """Sum the box's faces with the weights |force|, and return the normal and the offset."""
    at = force != 0
    return force, float(force[at] @ np.where(force > 0, P.lower, P.upper)[at])


class PolyhedronCutter:
    """Cuts by projecting, and once `projections` are used up, with the most violated face.

    A nearest point needs the faces one by one to end in finitely many steps.
    """

    def __init__(self, P: Polyhedron, projections: float) -> None:
        self._P, self._faces, self._projections, self._A = P, Faces(P), projections, P.A
        self._core = Core(P, "cpu", 1e-12)

    def __call__(self, x: Floats) -> Cut | None:
        face, P = self._faces.deepest(x), self._P
        if face is None or self._projections <= 0:
            return face
        self._projections -= 1
        result = self._core.project(x)
        if result.status == Status.INFEASIBLE:
            return Cut(np.zeros_like(x), 1.0)
        # Built from the multipliers, the cut holds all of P however inexact they are.
        pull, at = result.multipliers @ self._A, result.multipliers != 0
        force, offset = box_cut(P, np.clip(x + pull, P.lower, P.upper) - (x + pull))
        offset += (
            result.multipliers[at] @ np.where(result.multipliers > 0, P.row_lower, P.row_upper)[at]
        )
        cut = Cut.scaled(pull + force, offset)
        return cut if cut.normal.any() and cut.depth(x) > face.depth(x) else face


def fitted(shape: Any, name: str, n: int) -> Any:
    """Return the shape, checked against points of length n."""
    if isinstance(shape, Polyhedron):
        shape = sized_for(shape, (n,))
    elif not (isinstance(shape, Ball) or callable(shape)):
        raise TypeError(f"{name} must be a Ball, Box, Halfspace, Polyhedron or projection function")
    length = (
        n if callable(shape) else len(shape.center) if isinstance(shape, Ball) else shape.shape[1]
    )
    if length != n:
        raise ValueError(f"{name} has {length} dimensions, but x0 has {n}")
    return shape


def cutter_for(shape: Any, name: str, projections: float) -> Cutter:
    def cut_ball(x: Floats) -> Cut | None:
        distance = np.linalg.norm(shape.center - x)
        if distance <= shape.radius + 4e-16 * (shape.radius + np.linalg.norm(shape.center)):
            return None
        normal = (shape.center - x) / distance
        return Cut(normal, normal @ shape.center - shape.radius)

    def cut_by_projection(x: Floats) -> Cut | None:
        nearest = finite_vector(f"the projection by {name}", shape(x.copy()))
        if nearest.shape != x.shape:
            raise ValueError(f"{name} returned shape {nearest.shape} for a point of {x.shape}")
        return Cut.scaled(nearest - x, (nearest - x) @ nearest) if (nearest != x).any() else None

    if isinstance(shape, Polyhedron):
        return PolyhedronCutter(shape, projections)
    return cut_ball if isinstance(shape, Ball) else cut_by_projection
