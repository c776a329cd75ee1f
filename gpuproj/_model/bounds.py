"""The four bounds of a polyhedron or of a chunk of points."""

from typing import NamedTuple

import numpy as np

from gpuproj._base.types import AnyArray, Floats, Mask, Selection

INFINITE = 1e20


class Bounds(NamedTuple):
    """Each is one vector for all points, or a table with a row for each."""

    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats

    def select(self, points: Selection) -> "Bounds":
        return Bounds(*(side if side.ndim == 1 else side[points] for side in self))

    def admit_a_value(self) -> Mask:
        """Whether each point's bounds are free of NaN and of contradictions."""
        rows = admits_a_value(self.row_lower, self.row_upper).all(axis=-1)
        return np.asarray(rows & admits_a_value(self.lower, self.upper).all(axis=-1))


def with_infinities(values: AnyArray) -> Floats:
    """A float64 copy in which a magnitude of 1e20 or more is infinite."""
    result = np.array(values, dtype=np.float64, order="C")
    result[np.abs(result) >= INFINITE] *= np.inf
    return result


def admits_a_value(lower: Floats, upper: Floats) -> Mask:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def require_consistent(lower_name: str, lower: Floats, upper_name: str, upper: Floats) -> None:
    admitted = admits_a_value(lower, upper)
    if admitted.all():
        return
    k = int(np.argmin(admitted))
    for name, side, impossible in ((lower_name, lower, np.inf), (upper_name, upper, -np.inf)):
        if np.isnan(side[k]):
            raise ValueError(f"{name}[{k}] is NaN; use an infinity for no bound")
        if side[k] == impossible:
            raise ValueError(f"{name}[{k}] is {impossible:+}, which no value can meet")
    raise ValueError(f"{lower_name}[{k}] = {lower[k]} exceeds {upper_name}[{k}] = {upper[k]}")
