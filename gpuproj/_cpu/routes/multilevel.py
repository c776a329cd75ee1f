"""Multilevel decomposition: independent blocks first, then up the separator tree.

Without the rows of a separator, the rest falls into parts that share no variable. Each part is a
projection of its own, with its own factor and line searches, and small enough to stay in cache.
Their multipliers are the start for the level above, which puts the separator back.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuproj._base.types import Floats, Indices
from gpuproj._cpu.routes.route import Memory, Route
from gpuproj._cpu.work import EMPTY, FINISHED, PENDING, Arrays, Work
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Matrix
from gpuproj._prepare.rows import Rows

LEAF_ENTRIES = 6000  # small blocks are grouped up to this, to hide the cost of Python


class Part:
    """Some rows, with the variables that they touch."""

    def __init__(self, whole: Rows, rows: Indices) -> None:
        matrix = whole.matrix
        counts = matrix.row_counts[rows]
        owners = np.repeat(np.arange(len(rows)), counts)
        at = np.arange(len(owners)) + (matrix.row_starts[rows] - np.cumsum(counts) + counts)[owners]
        self.row_numbers = rows
        self.columns, columns = np.unique(matrix.columns[at], return_inverse=True)
        self.rows = Rows(
            Matrix(len(rows), len(self.columns), owners, columns, matrix.values[at]),
            self._bounds(whole.bounds),
            whole.to_given[rows],
            whole.to_unit[rows],
            whole.is_bounded[self.columns],
        )

    def solve(self, route: Route, work: Work, memory: Memory) -> tuple[Memory, Work]:
        whole = work.arrays
        y, start = whole.y.take(self.columns, 1), whole.multipliers.take(self.row_numbers, 1)
        outcome, bounds = whole.outcome.copy(), self._bounds(whole.bounds)
        arrays = Arrays(y, bounds, whole.size, np.empty_like(y), start, outcome, whole.counters)
        stages = np.zeros_like(work.stages)
        part = replace(work, arrays=arrays, points=arrays.on(self.rows.problem), stages=stages)
        return route.solve(part, memory), part

    def _bounds(self, bounds: Bounds) -> Bounds:
        places = (self.row_numbers,) * 2 + (self.columns,) * 2
        return Bounds(*(side.take(at, -1) for side, at in zip(bounds, places, strict=True)))


class MultilevelRoute:
    """`groups` share no variable. `top` solves the whole, if the groups leave out a separator."""

    name = "multilevel"

    def __init__(
        self, rows: Rows, groups: list[Indices], choose: Callable[[Rows], Route], top: Route | None
    ) -> None:
        self._parts = [Part(rows, group) for group in groups]
        self._routes = [choose(part.rows) for part in self._parts]
        self._top = top
        self.pilot_points = max(route.pilot_points for route in self._routes)

    def steady(self, memory: Memory, is_warm: bool) -> None:
        """Its parts are large enough to hide Python."""

    def solve(self, work: Work, memory: Memory) -> Memory:
        memories = memory.state or (Memory(),) * (len(self._parts) + 1)
        if memory.work_per_point is None:
            memories = [replace(each, work_per_point=None) for each in memories]
        y, bounds, _, x, multipliers, outcome, *_ = work.arrays
        np.clip(y, bounds.lower, bounds.upper, out=x)
        # A point ends as its worst part does, and one empty part proves the whole empty.
        worst, rays = np.full_like(outcome, FINISHED), dict[int, tuple[Part, Floats]]()
        learned = []
        for part, route, own in zip(self._parts, self._routes, memories, strict=False):
            if work.call.stop.requested():
                return memory
            own, done = part.solve(route, work, own)
            learned.append(own)
            found = done.arrays
            empty = found.outcome == EMPTY
            rays |= {k: (part, found.multipliers[k]) for k in np.flatnonzero(empty).tolist()}
            x[:, part.columns], multipliers[:, part.row_numbers] = found.x, found.multipliers
            worst = np.where(
                (found.outcome == PENDING) | (worst == PENDING),
                PENDING,
                np.maximum(worst, found.outcome),
            )
            np.maximum(work.stages, done.stages, out=work.stages)
        if self._top is None:
            outcome[:] = worst
        for k, (part, ray) in rays.items():
            outcome[k], multipliers[k] = EMPTY, 0
            multipliers[k, part.row_numbers] = ray

        own = memories[-1]
        if self._top is not None and work.pending():
            work.stages[outcome == PENDING] = 0
            own = self._top.solve(replace(work, is_warm=True), own)
        learned.append(own)
        return Memory(sum(each.work_per_point or 0 for each in learned) or 1, tuple(learned))


def independent_groups(matrix: Matrix, kept: Indices | None = None) -> list[Indices]:
    """The rows, or the `kept` ones, in groups that share no variable."""
    # Slow to import, and only large problems get here.
    import scipy.sparse as sp
    from scipy.sparse.csgraph import connected_components

    kept = np.arange(matrix.m) if kept is None else kept
    is_kept = np.zeros(matrix.m, bool)
    is_kept[kept] = True
    rows, columns, values = matrix.keep(is_kept[matrix.rows]).entries()
    graph = sp.coo_array((values, (rows, matrix.m + columns)), (matrix.m + matrix.n,) * 2)
    blocks = connected_components(graph, directed=False)[1][kept]
    sizes = np.bincount(blocks, matrix.row_counts[kept])
    groups = ((np.cumsum(sizes) - sizes) // LEAF_ENTRIES)[blocks]
    order = np.argsort(groups, kind="stable")
    return np.split(kept[order], np.flatnonzero(np.diff(groups[order])) + 1)


def rows_below_separator(order: Indices, parents: Indices) -> Indices:
    """The rows under the top of an elimination tree: those whose subtree is at most half of it."""
    sizes = np.ones(len(parents), np.int64)
    for node, parent in enumerate(parents.tolist()):
        if parent >= 0:
            sizes[parent] += sizes[node]
    return np.sort(order[sizes <= len(order) // 2])
