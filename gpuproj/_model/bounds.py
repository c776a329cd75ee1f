"""The four bounds of a polyhedron or of a chunk of points."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpuproj._base.types import AnyArray, Floats, Mask, Selection

INFINITE = 1e20


class Bounds(NamedTuple):
    """The four bounds. Each is one vector for all points, or a table with a row for each."""

    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats

    def select(self, points: Selection) -> "Bounds":
        return Bounds(*(side if side.ndim == 1 else side[points] for side in self))

    def admit_a_value(self) -> Mask:
        """Tell whether each point's bounds are free of NaN and of contradictions."""
        rows = admits_a_value(self.row_lower, self.row_upper).all(axis=-1)
        return np.asarray(rows & admits_a_value(self.lower, self.upper).all(axis=-1))


def with_infinities(values: AnyArray) -> Floats:
    """Copy values to float64, where a magnitude of 1e20 or more becomes infinite."""
    result = np.array(values, dtype=np.float64, order="C")
    result[np.abs(result) >= INFINITE] *= np.inf
    return result


def admits_a_value(lower: Floats, upper: Floats) -> Mask:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def without_none(name: str, side: AnyArray) -> AnyArray:
    """Replace None, which several libraries write for "no bound", also within a list."""
    infinity = -np.inf if name.endswith("lower") else np.inf
    if isinstance(side, np.ndarray) and side.dtype == object:
        side = side.tolist()
    if isinstance(side, list | tuple):
        return [each if type(each) is float else without_none(name, each) for each in side]
    return infinity if side is None else side


def require_consistent(
    prefix: str, lower: Floats, upper: Floats, names: Sequence[str] | None
) -> None:
    admitted = admits_a_value(lower, upper)
    if admitted.all():
        return
    k = int(np.argmin(admitted))
    low, high = f"{prefix}lower[{k}]", f"{prefix}upper[{k}]"
    named = f" (its name is {names[k]!r})" if names else ""
    for place, side, impossible in ((low, lower, np.inf), (high, upper, -np.inf)):
        if np.isnan(side[k]):
            raise ValueError(f"{place} is NaN{named}; use an infinity for no bound")
        if side[k] == impossible:
            raise ValueError(f"{place} is {impossible:+}, which no value can meet{named}")
    raise ValueError(f"{low} = {lower[k]} exceeds {high} = {upper[k]}{named}")


def cone_of(sides: Iterable[Floats]) -> Bounds:
    """Put every finite bound at zero, which leaves the directions that no limit ever stops."""
    return Bounds(*(np.where(np.isinf(side), side, 0) for side in sides))
