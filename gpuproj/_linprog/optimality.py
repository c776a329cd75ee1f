"""The checks behind an LP's status, on the caller's own data."""

import numpy as np

from gpuproj._base.types import Floats, Mask
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._model.scales import Blocks

PENALTY_GAP = 1e4
BLOCK_SHARE = 1e-3  # of its block's largest x, which a row of zeros is measured against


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
        is_usable = (sides > 0) & (sides < np.inf)
        self.blocks = blocks = Blocks(parts_of(P).matrix)
        owners = np.r_[blocks.of_row, blocks.of_row, blocks.of_column, blocks.of_column][is_usable]
        # By block, the median and the largest of the bounds, or 1 where there are none.
        counts, ordered = (
            np.bincount(owners, minlength=blocks.count),
            np.r_[sides[is_usable][np.lexsort((sides[is_usable], owners))], 1],
        )
        ends = np.cumsum(counts)
        self.typical_sides, self._largest_sides = (
            ordered[np.where(counts > 0, at, -1)] for at in (ends - (counts + 1) // 2, ends - 1)
        )

    def _sizes(self, x: Floats) -> Floats:
        """Size x by block. The data caps that, or an x that wandered off would excuse any error."""
        return np.minimum(self.blocks.largest(np.abs(x)), self._largest_sides)

    def cost_sizes(self, costs: Floats, is_held: Mask) -> Floats:
        """Return for each variable its block's largest cost, less huge ones that hold a bound."""
        return self.blocks.size_below_gap(np.abs(costs), is_held, PENALTY_GAP)

    def infeasibility(self, x: Floats) -> Floats:
        """Measure the largest violation of a row, relative to its terms and its block's size."""
        activity, sizes = x @ self._A.T, self._sizes(x)[:, self.blocks.of_row]
        gaps = np.abs(activity - np.clip(activity, *self._bounds[:2]))
        return _largest(
            _ratio(gaps, np.abs(x) @ self._magnitudes.T + BLOCK_SHARE * self._maxima * sizes)
        )

    def error(self, costs: Floats, x: Floats, multipliers: Floats) -> Floats:
        """Measure the worst of the relative primal and dual infeasibilities and duality gaps."""
        row_lower, row_upper, lower, upper = self._bounds
        reduced = costs - multipliers @ self._A
        terms = np.abs(costs) + np.abs(multipliers) @ self._magnitudes
        # A reduced cost is either paid for in the gap, or negligible beside its own terms.
        distances = np.where(reduced > 0, x - lower, upper - x)
        blocks, cost_size = self.blocks, self.cost_sizes(costs, distances == 0)
        leaks = np.abs(reduced) / (terms + cost_size + 1e-300)
        size = self._sizes(x)[:, blocks.of_column]
        is_far = ~(distances <= 2 * (size + np.abs(x)))
        by_column = np.where(is_far, np.abs(x), distances) * np.maximum(
            np.abs(reduced) - 1e-15 * terms, 0
        )
        activity = x @ self._A.T
        held = np.where(multipliers > 0, row_lower, np.where(multipliers < 0, row_upper, activity))
        gap = blocks.sum(by_column) + np.abs(blocks.sum_rows(multipliers * (activity - held)))
        # An objective that cancels to zero is measured against a small share of its terms.
        scale = np.abs(blocks.sum(costs * x)) + 1e-3 * blocks.sum(np.abs(costs * x))
        scale += 1e-6 * blocks.largest(cost_size * size)
        gap = _largest(np.where(blocks.largest(np.abs(costs)) > 0, _ratio(gap, scale), 0))
        dual = _largest(np.where(is_far & (cost_size > 0), leaks, 0))
        error = np.maximum(np.maximum(dual, gap), self.infeasibility(x))
        is_inside = ((lower <= x) & (x <= upper)).all(axis=1)
        return np.where(is_inside & np.isfinite(error), error, np.inf)

    def is_unbounded_along(self, costs: Floats, directions: Floats) -> Mask:
        """Tell whether each direction lowers the objective, and no constraint ever stops it."""
        row_lower, row_upper, lower, upper = self._bounds
        noise = 1e-12 * _largest(np.abs(directions))[:, None]
        rates = directions @ self._A.T / self._maxima
        leaves_rows = ((rates < -noise) & (row_lower > -np.inf)) | (
            (rates > noise) & (row_upper < np.inf)
        )
        leaves_box = ((directions < 0) & (lower > -np.inf)) | ((directions > 0) & (upper < np.inf))
        falls = (costs * directions).sum(axis=1) < -1e3 * noise[:, 0] * _largest(
            np.abs(costs) * (directions != 0)
        )
        return falls & ~leaves_rows.any(axis=1) & ~leaves_box.any(axis=1)


def _largest(values: Floats) -> Floats:
    return values.max(axis=1, initial=0)


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return numerator / np.maximum(denominator, np.finfo(float).tiny)
