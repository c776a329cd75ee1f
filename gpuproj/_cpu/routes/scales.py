"""A route's guard against mixed scales: masks, blocks in other units, and points of other sizes.

The methods behind it share steps, shifts and starts, and so work best on numbers of one size.
"""

from dataclasses import replace

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Floats, Mask
from gpuproj._cpu.routes.route import Memory, Route, Steady
from gpuproj._cpu.work import FINISHED, PENDING, Work
from gpuproj._model.bounds import Bounds
from gpuproj._prepare.rows import Rows

# Masks are first cut down to the smaller of these times the rest, which costs as many digits. A
# point that pulls one off its bound goes again with the larger, and then as it is.
MASK_REACHES = (1e3, 1e9, np.inf)
POINT_SPAN = 1e9  # a start borrowed from a point this much larger is mostly that point's rounding
BLOCK_SPAN = 1e4  # blocks whose sizes differ by more are scaled


class WithOneScale:
    def __init__(self, route: Route, rows: Rows) -> None:
        self.name, self.pilot_points = route.name, route.pilot_points
        self._route, self._problem = route, rows.problem

    def solve(self, work: Work, memory: Memory) -> Memory:
        return self._tame(work, memory, MASK_REACHES if work.call.adapts else (np.inf,))

    def steady(self, memory: Memory, is_warm: bool) -> Steady | None:
        found = self._route.steady(memory, is_warm) if memory.block_factors is None else None
        scale = _native.OrdinaryScale(MASK_REACHES[0], POINT_SPAN, BLOCK_SPAN, memory.size)
        return found and Steady(found.route, scale)

    def _tame(self, work: Work, memory: Memory, reaches: tuple[float, ...]) -> Memory:
        problem, arrays = self._problem, work.arrays
        sizes = np.empty((len(arrays.y), problem.block_count))
        if not _native.measure_blocks(problem, work.points, reaches[0], sizes):
            return self._group(work, sizes, memory)
        y, lifts = np.empty_like(arrays.y), np.empty_like(arrays.multipliers)
        is_cut, starts = np.empty(y.shape, bool), arrays.multipliers.copy()
        _native.tame_masks(problem, work.points, reaches[0], sizes, y, lifts, is_cut)
        was_pending = arrays.outcome == PENDING
        if work.is_warm:
            arrays.multipliers[was_pending] -= lifts[was_pending]
        tamed = work.with_arrays(problem, y=y, size=np.minimum(arrays.size, sizes.max(axis=1)))
        memory = self._group(tamed, sizes, memory)
        finished = was_pending & (arrays.outcome == FINISHED)
        arrays.multipliers[finished] += lifts[finished]
        has_left = is_cut & (arrays.x != np.where(y < arrays.bounds.lower, *arrays.bounds[2:]))
        if len(again := np.flatnonzero(finished & has_left.any(axis=1))):
            arrays.outcome[again], arrays.multipliers[again] = PENDING, starts[again]
            work.stages[again] = 0
            with work.among(problem, again) as part:
                self._tame(part, Memory(), reaches[1:])
        return memory

    def _group(self, work: Work, sizes: Floats, memory: Memory) -> Memory:
        if not work.pending():
            return memory
        if work.pending() < len(sizes):  # the others have no say in the scale
            is_pending = work.arrays.outcome == PENDING
            sizes[~is_pending] = sizes[is_pending.argmax()]
        size = sizes.max(axis=1)
        largest, limit = float(size.max()), POINT_SPAN * max(float(size.min()), 1e-300)
        if largest <= limit:
            if work.is_warm:
                _native.drop_absurd_starts(self._problem, work.points, sizes)
            memory = memory if memory.size <= limit else Memory()
            learned = self._balance(work, sizes, memory)
            return replace(learned, size=max(largest, memory.size))
        groups: list[Mask] = sorted((size > limit, size <= limit), key=np.count_nonzero)
        for group in groups:
            with work.among(self._problem, np.flatnonzero(group)) as part:
                learned = self._group(part, sizes[group], memory)
        return learned

    def _balance(self, work: Work, sizes: Floats, memory: Memory) -> Memory:
        """Powers of two bring the small blocks up to the largest, which changes no digit."""
        if sizes.shape[1] <= 2:  # one block, after that of the empty rows and columns
            return self._route.solve(work, memory)
        by_block = sizes.max(axis=0)
        by_block[0] = 0
        by_block[by_block == 0] = largest = by_block.max() or 1
        factors = memory.block_factors
        scaled = by_block if factors is None else by_block * factors
        if scaled.max() > BLOCK_SPAN * scaled.min():
            exponents = np.frexp(largest)[1] - np.frexp(by_block)[1]
            factors, memory = np.ldexp(1.0, np.minimum(exponents, 1000)), Memory()
        if factors is None:
            return self._route.solve(work, memory)
        by_row, by_column = (factors[blocks] for blocks in self._problem.blocks())
        arrays, is_pending = work.arrays, (work.arrays.outcome == PENDING)[:, None]
        with np.errstate(over="ignore"):  # a bound that far away is as good as none
            bounds = Bounds(*map(np.multiply, arrays.bounds, [by_row] * 2 + [by_column] * 2))
            penalty = None if arrays.penalty is None else arrays.penalty * by_row
        y, x, starts = arrays.y * by_column, np.zeros_like(arrays.x), arrays.multipliers * by_row
        part = work.with_arrays(
            self._problem, y=y, bounds=bounds, x=x, multipliers=starts, penalty=penalty
        )
        memory = self._route.solve(part, memory)
        np.divide(x, by_column, out=arrays.x, where=is_pending)
        np.divide(starts, by_row, out=arrays.multipliers, where=is_pending)
        return replace(memory, block_factors=factors)
