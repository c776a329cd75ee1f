"""Rows that are multiples of one another, merged into the first of them."""

from typing import NamedTuple

import numpy as np

from gpuproj._prepare.presolve import ROUNDING, Presolved
from gpuproj._types import Floats, Indices


class Merges(NamedTuple):
    """By the caller's row: it is `ratios` times row `leaders`, whose bounds came from `sources`."""

    leaders: Indices
    ratios: Floats
    lower_sources: Indices
    upper_sources: Indices

    @classmethod
    def none(cls, m: int) -> "Merges":
        return cls(np.arange(m), np.ones(m), np.arange(m), np.arange(m))


def merge_duplicate_rows(problem: Presolved) -> Merges:
    merges = Merges.none(problem.matrix.m)
    rows, leaders, ratios = _find_multiples(problem)
    if not len(rows):
        return merges
    ends = problem.row_lower[rows] / ratios, problem.row_upper[rows] / ratios
    least, most = np.minimum(*ends), np.maximum(*ends)
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    np.maximum.at(lower, leaders, least)
    np.minimum.at(upper, leaders, most)
    slack = ROUNDING * np.minimum(np.abs(lower), np.abs(upper))
    fits = (lower - upper <= slack)[leaders]

    for sources, own, tightest in (
        (merges.lower_sources, least, lower),
        (merges.upper_sources, most, upper),
    ):
        gives = fits & (own == tightest[leaders])
        sources[leaders[gives]] = rows[gives]
    # An equality that rounding has split would otherwise be a very thin slab.
    upper = np.where(np.isfinite(slack) & (upper - lower <= slack), lower, upper)
    rows, leaders = rows[fits], leaders[fits]
    merges.leaders[rows], merges.ratios[rows] = leaders, ratios[fits]
    problem.row_lower[leaders], problem.row_upper[leaders] = lower[leaders], upper[leaders]
    problem.remove_rows(merges.leaders != np.arange(problem.matrix.m))
    return merges


def _find_multiples(problem: Presolved) -> tuple[Indices, Indices, Floats]:
    """Rows, and for each the earlier row that it is a multiple of, and by what ratio."""
    matrix = problem.matrix
    counts, starts = matrix.row_counts, matrix.row_starts[:-1]
    shapes = matrix.values / matrix.values[starts[matrix.rows]]
    # Single precision hides the rounding of that division from the hash.
    hashes = matrix.row_sums(
        shapes.astype(np.float32) * np.sqrt(np.arange(matrix.n) + np.pi)[matrix.columns]
    )
    filled = np.flatnonzero(counts)
    order = filled[np.argsort(hashes[filled], kind="stable")]
    repeats = np.zeros(len(order), bool)
    repeats[1:] = hashes[order[1:]] == hashes[order[:-1]]
    if not repeats.any():
        return order[:0], order[:0], shapes[:0]

    leaders = np.arange(matrix.m)
    leaders[order] = order[~repeats][np.cumsum(~repeats) - 1]
    alike = (leaders != np.arange(matrix.m)) & (counts == counts[leaders])
    own = np.flatnonzero(alike[matrix.rows])
    twin = own + (starts[leaders] - starts)[matrix.rows[own]]
    same = matrix.columns[own] == matrix.columns[twin]
    same &= np.abs(shapes[own] - shapes[twin]) <= ROUNDING * np.abs(shapes[own])
    alike[matrix.rows[own[~same]]] = False
    rows = np.flatnonzero(alike)
    return rows, leaders[rows], matrix.values[starts[rows]] / matrix.values[starts[leaders[rows]]]
