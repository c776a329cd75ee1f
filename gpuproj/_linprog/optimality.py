"""The checks behind an LP's status, on the caller's own data."""

import numpy as np

from gpuproj._base.types import Floats, Mask
from gpuproj._model.polyhedron import Polyhedron, parts_of


class Checks:
    def __init__(self, P: Polyhedron) -> None:
        self._A, self._bounds, self._maxima = (
            P.A,
            parts_of(P).bounds,
            parts_of(P).matrix.row_maxima(),
        )
        self._magnitudes = abs(self._A)
        sides = np.abs(
            np.r_[P.row_lower / self._maxima, P.row_upper / self._maxima, P.lower, P.upper]
        )
        self.sides = sides[(sides > 0) & (sides < np.inf)]

    def _size(self, x: Floats) -> Floats:
        """A column. The data caps it, or an x that had wandered far off would excuse any error."""
        return np.minimum(_largest(np.abs(x)), self.sides.max() if len(self.sides) else 1)[:, None]

    def infeasibility(self, x: Floats) -> Floats:
        """The largest violation of a row, relative to its terms and to the size of x."""
        activity = x @ self._A.T
        gaps = np.abs(activity - np.clip(activity, *self._bounds[:2]))
        return _largest(_ratio(gaps, np.abs(x) @ self._magnitudes.T + self._maxima * self._size(x)))

    def error(self, costs: Floats, x: Floats, multipliers: Floats) -> Floats:
        """The largest of the relative primal and dual infeasibilities and the duality gap."""
        row_lower, row_upper, lower, upper = self._bounds
        reduced = costs - multipliers @ self._A
        terms = np.abs(costs) + np.abs(multipliers) @ self._magnitudes
        # A reduced cost is either paid for in the gap, or negligible beside its own terms.
        distances = np.where(reduced > 0, x - lower, upper - x)
        leaks = np.abs(reduced) / (terms + _largest(np.abs(costs))[:, None] + 1e-300)
        size = self._size(x)
        is_far = ~(distances <= 2 * (size + np.abs(x)))
        dual = _largest(np.where(is_far, leaks, 0))
        by_column = np.where(is_far, np.abs(x), distances) * np.maximum(
            np.abs(reduced) - 1e-15 * terms, 0
        )
        activity = x @ self._A.T
        held = np.where(multipliers > 0, row_lower, np.where(multipliers < 0, row_upper, activity))
        gap = by_column.sum(axis=1) + np.abs((multipliers * (activity - held)).sum(axis=1))
        # An objective that cancels to zero is measured against a small share of its terms.
        scale = np.abs((costs * x).sum(axis=1)) + 1e-3 * np.abs(costs * x).sum(axis=1)
        scale += 1e-6 * _largest(np.abs(costs)) * size[:, 0]
        error = np.maximum(np.maximum(dual, _ratio(gap, scale)), self.infeasibility(x))
        is_inside = ((lower <= x) & (x <= upper)).all(axis=1)
        return np.where(
            is_inside & np.isfinite(error),
            np.where(costs.any(axis=1), error, self.infeasibility(x)),
            np.inf,
        )

    def is_unbounded_along(self, costs: Floats, directions: Floats) -> Mask:
        """Whether each direction lowers the objective, and no constraint ever stops it."""
        row_lower, row_upper, lower, upper = self._bounds
        noise = 1e-12 * _largest(np.abs(directions))[:, None]
        rates = directions @ self._A.T / self._maxima
        leaves_rows = ((rates < -noise) & (row_lower > -np.inf)) | (
            (rates > noise) & (row_upper < np.inf)
        )
        leaves_box = ((directions < 0) & (lower > -np.inf)) | ((directions > 0) & (upper < np.inf))
        falls = (costs * directions).sum(axis=1) < -1e3 * noise[:, 0] * _largest(np.abs(costs))
        return falls & ~leaves_rows.any(axis=1) & ~leaves_box.any(axis=1)


def _largest(values: Floats) -> Floats:
    return values.max(axis=1, initial=0)


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return numerator / np.maximum(denominator, np.finfo(float).tiny)
