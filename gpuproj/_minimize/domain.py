"""Where SciPy's caller lets the function be evaluated: within the bounds and the kept rows."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

from gpuproj._base.types import Floats
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline import Core

MARGIN = 1e-15  # of a row's terms, so that the row also holds in another order of summation


class Domain:
    """The bounds of P, and those of its inequalities that have `keep_feasible`."""

    def __init__(self, P: Polyhedron, constraints: Sequence[LinearConstraint]) -> None:
        self.lower, self.upper = P.lower, P.upper
        marks = [np.broadcast_to(each.keep_feasible, each.A.shape[:1]) for each in constraints]
        is_kept = np.concatenate([np.zeros(0, bool), *marks]) & (P.row_lower < P.row_upper)
        limits, is_kept = np.r_[P.row_lower, -P.row_upper], np.tile(is_kept, 2)
        kept = np.flatnonzero(is_kept & np.isfinite(limits))
        # Each kept side is one row of normals @ x >= limits.
        self._normals, self._limits = sp.vstack([P.A, -P.A], format="csr")[kept], limits[kept]
        self._magnitudes, self.has_rows = abs(self._normals), len(kept) > 0

    def rooms(self, x: Floats, way: Floats) -> tuple[float, float]:
        """Return how many times that way x may go, backward and forward."""
        slacks, rates = np.r_[x - self.lower, self.upper - x], np.r_[way, -way]
        if self.has_rows:
            slacks = np.r_[slacks, np.maximum(self._slacks(x), 0)]
            rates = np.r_[rates, self._normals @ way]
        back, ahead = (slacks[each] / np.abs(rates[each]) for each in (rates > 0, rates < 0))
        return back.min(initial=np.inf), ahead.min(initial=np.inf)

    def within(self, x: Floats) -> Floats:
        """Move x just inside the kept rows, which a projection may miss by its rounding."""
        if not self.has_rows or not (slacks := self._slacks(x)).min() < 0:
            return x
        sizes = np.where(x == 0, np.abs(x).max() or 1, np.abs(x))
        way, is_missed = self.inward(x, sizes, 1e-8), slacks < 0
        needed = (-slacks[is_missed] / (self._normals @ way)[is_missed]).max()
        return np.clip(x + (2 * needed + MARGIN) * way, self.lower, self.upper)

    def inward(self, x: Floats, sizes: Floats, nearness: float) -> Floats:
        """Find a way that leaves each near limit faster than a move by one size approaches it."""
        is_fixed, rates = self.lower == self.upper, self._magnitudes @ sizes
        near = np.flatnonzero(self._slacks(x) < nearness * rates)
        is_low, is_high = (room < nearness * sizes for room in (x - self.lower, self.upper - x))
        is_low &= x - self.lower <= self.upper - x
        lower = np.where(is_fixed, 0, np.where(is_low, 1, -np.inf))
        upper = np.where(is_fixed, 0, np.where(is_high & ~is_low, -1, np.inf))
        cone = Polyhedron(self._normals[near] * sizes, rates[near], None, lower, upper)
        found = Core(cone, "cpu", workers=1).project(np.zeros_like(x))
        if not found.solved:
            raise ValueError(
                "the constraints with keep_feasible=True leave no interior to evaluate fun in. "
                "Write two opposite inequalities as one equality"
            )
        return found.x * sizes

    def _slacks(self, x: Floats) -> Floats:
        return self._normals @ x - self._limits - MARGIN * (self._magnitudes @ np.abs(x))
