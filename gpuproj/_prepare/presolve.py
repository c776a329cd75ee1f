"""Reductions that hold for every y: fixed variables, and singleton, redundant and forcing rows.

A contradiction is left in the problem, where the finisher finds its ray.
"""

from typing import NamedTuple

import numpy as np

from gpuproj._bounds import Bounds
from gpuproj._matrix import Matrix
from gpuproj._types import Floats, Indices, Mask

# Two numbers count as equal within this share of the terms that formed them.
ROUNDING = 8 * np.finfo(float).eps
FEWEST_REMOVED = 8  # rows, for another round to repay its fixed cost


class Pushes(NamedTuple):
    """Rows that became bounds. Entry k, of push `owners[k]`, bounded `columns[k]`."""

    rows: Indices
    signs: Floats  # +1 where the row's lower bound did it
    owners: Indices
    columns: Indices
    values: Floats
    bounds: Floats


class Presolved:
    """The problem in the caller's numbering, less the rows and entries that are gone."""

    def __init__(self, matrix: Matrix, bounds: Bounds) -> None:
        self.matrix = matrix
        self.row_lower, self.row_upper, self.lower, self.upper = (side.copy() for side in bounds)
        self.kept_rows: Mask = np.ones(matrix.m, bool)
        self.pushes: list[Pushes] = []
        self.fixed_terms = np.zeros(matrix.m)  # the size of what has moved into the row bounds

    def reduce(self) -> None:
        """Run rounds while they pay. Each costs a few passes over the entries."""
        while remaining := np.count_nonzero(self.kept_rows):
            self._substitute_fixed_variables()
            self._absorb_singleton_rows()
            self._remove_rows_by_activity()
            if remaining - np.count_nonzero(self.kept_rows) <= 0.05 * remaining + FEWEST_REMOVED:
                break
        self._substitute_fixed_variables()
        self._remove_empty_rows()

    def remove_rows(self, rows: Mask) -> None:
        if rows.any():
            self.kept_rows &= ~rows
            self.matrix = self.matrix.keep(self.kept_rows[self.matrix.rows])

    def _substitute_fixed_variables(self) -> None:
        is_fixed = (self.lower == self.upper)[self.matrix.columns]
        if not is_fixed.any():
            return
        fixed = self.matrix.keep(is_fixed)
        terms = fixed.values * self.lower[fixed.columns]
        activity = fixed.row_sums(terms)
        self.row_lower -= activity
        self.row_upper -= activity
        self.fixed_terms += fixed.row_sums(np.abs(terms))
        self.matrix = self.matrix.keep(~is_fixed)

    def _remove_empty_rows(self) -> None:
        noise = ROUNDING * self.fixed_terms
        holds = (self.row_lower <= noise) & (self.row_upper >= -noise)
        self.kept_rows &= ~(holds & (self.matrix.row_counts == 0))

    def _absorb_singleton_rows(self) -> None:
        is_single = self.matrix.row_counts == 1
        if not is_single.any():
            return
        rows, columns, values = self.matrix.keep(is_single[self.matrix.rows]).entries()
        ends = self.row_lower[rows] / values, self.row_upper[rows] / values
        least, most = np.minimum(*ends), np.maximum(*ends)
        lower, upper, noise = self.lower.copy(), self.upper.copy(), np.zeros(self.matrix.n)
        np.maximum.at(lower, columns, least)
        np.minimum.at(upper, columns, most)
        np.maximum.at(noise, columns, self.fixed_terms[rows] / np.abs(values))
        slack = ROUNDING * (noise + np.minimum(np.abs(lower), np.abs(upper)))
        fits = (lower - upper <= slack)[columns]
        # Bounds that only rounding keeps apart meet, within the variable's earlier bounds.
        new_lower = np.maximum(np.minimum(lower, upper), self.lower)
        new_upper = np.where(np.isfinite(slack) & (upper - lower <= slack), new_lower, upper)

        for side, own, tightest, old, new in (
            (1.0, least, lower, self.lower, new_lower),
            (-1.0, most, upper, self.upper, new_upper),
        ):
            at = np.flatnonzero(fits & (own == tightest[columns]) & (own != old[columns]))
            bounded, signs = columns[at], side * np.sign(values[at])
            self.pushes.append(
                Pushes(rows[at], signs, np.arange(len(at)), bounded, values[at], new[bounded])
            )
        self.lower[columns[fits]] = new_lower[columns[fits]]
        self.upper[columns[fits]] = new_upper[columns[fits]]
        is_single[rows[~fits]] = False
        self.remove_rows(is_single)

    def _remove_rows_by_activity(self) -> None:
        """Drop the rows that the variables' bounds imply, and those that one corner alone meets."""
        matrix = self.matrix
        ends = (
            matrix.values * self.lower[matrix.columns],
            matrix.values * self.upper[matrix.columns],
        )
        least, most = matrix.row_sums(np.minimum(*ends)), matrix.row_sums(np.maximum(*ends))
        redundant = (least >= self.row_lower) & (most <= self.row_upper)
        forced_up = np.abs(most - self.row_lower) <= ROUNDING * (np.abs(most) + self.fixed_terms)
        forced_down = np.abs(least - self.row_upper) <= ROUNDING * (
            np.abs(least) + self.fixed_terms
        )
        forced_up &= most < np.inf
        forced_down &= least > -np.inf
        signs = np.where(forced_up, 1.0, -1.0)
        forcing = self.kept_rows & ~redundant & (forced_up | forced_down)
        if forcing.any():
            self._force(forcing, signs)
        self.remove_rows((redundant & self.kept_rows) | forcing)

    def _force(self, forcing: Mask, signs: Floats) -> None:
        """Fix the variables of the forcing rows. Rows that disagree are taken out of `forcing`."""
        entries = self.matrix.keep(forcing[self.matrix.rows])
        rises = signs[entries.rows] * entries.values > 0
        raised = np.bincount(entries.columns, rises, entries.n) > 0
        lowered = np.bincount(entries.columns, ~rises, entries.n) > 0
        disputed = raised & lowered & (self.lower < self.upper)
        forcing[entries.rows[disputed[entries.columns]]] = False

        rows, columns, values = entries.keep(forcing[entries.rows]).entries()
        corner = np.where(signs[rows] * values > 0, self.upper[columns], self.lower[columns])
        self.lower[columns] = self.upper[columns] = corner
        pushed = np.flatnonzero(forcing)
        owners = np.searchsorted(pushed, rows)
        self.pushes.append(Pushes(pushed, signs[pushed], owners, columns, values, corner))


def join_pushes(parts: list[Pushes]) -> Pushes:
    offsets = np.cumsum([0] + [len(part.rows) for part in parts])
    shifted = [p._replace(owners=p.owners + k) for p, k in zip(parts, offsets, strict=False)]
    return Pushes(*map(np.concatenate, zip(*shifted, strict=True)))
