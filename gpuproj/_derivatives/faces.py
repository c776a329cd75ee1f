"""The faces of a batch of answers, and the linear system that holds on each.

kernels/cpu/faces/faces.h states the system, and what the sides mean.
"""

import functools
import itertools
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gpuproj import _native
from gpuproj._base.arrays import as_table
from gpuproj._base.blas import with_blas_limit
from gpuproj._base.recent import Recent
from gpuproj._base.types import AnyArray, Mask
from gpuproj._call.answers import Answered
from gpuproj._call.settings import available_cores
from gpuproj._call.status import UnsolvedWarning
from gpuproj._cpu.certificate import given_on
from gpuproj._cpu.lanes import lanes
from gpuproj._cuda.callers import Caller
from gpuproj._cuda.faces import DeviceFaces, FaceLaunches
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.layouts import Layouts
from gpuproj._cuda.runtime import described
from gpuproj._derivatives.factor import FACE_RESIDUAL, solve_on_large_face
from gpuproj._model.helpers import with_slight_helpers
from gpuproj._model.matrix import Products
from gpuproj._prepare.reduction import NO_WEIGHTS, Model
from gpuproj._prepare.rows import Rows

LOST = 2
ALL_METHODS = 7  # a bit for each method that may fail: see kernels/cpu/calls/face_solver.h
CALLS_A_RETRIAL = 16  # after which a method that has failed gets another turn
MOST_DIAGONAL_COUNT = 1  # rows that a variable is in
CHUNK_VALUES = 2**19
FEWEST_GRADIENT_STEPS = 25  # that a factor must cost, for conjugate gradients to get a try
MOST_GRADIENT_STEPS = 3000
# For a point at a time to beat the lanes.
FEWEST_DENSE_ROWS, MOST_DENSE_ROWS, LEAST_DENSITY = 24, 1000, 0.5
# With weights further apart, a residual that is small in their norm may be large in the caller's.
PLAIN_SPREAD = 1e3
# Of the factors with twice the digits. The first disturbs dependent rows less.
PRECISE_SHIFTS = 1e-17, 1e-23


class Moves(NamedTuple):
    """The right sides of face systems, as tables with one point a row. None stands for zeros."""

    force: AnyArray = None
    row_move: AnyArray = None
    bound_move: AnyArray = None

    def dtype(self) -> Any:
        """The dtype of the forces that these moves make."""
        found = np.dtype(np.float32)
        for part in self:
            if part is not None and part.dtype != found:
                found = np.promote_types(found, part.dtype)
        return found


class Forces(NamedTuple):
    move: AnyArray
    row_force: AnyArray
    bound_force: AnyArray

    def like(self, moves: Moves) -> "Forces":
        """Convert the forces to the dtype that those moves call for."""
        dtype = moves.dtype()
        return Forces(
            *(None if part is None else part.astype(dtype, order="C", copy=False) for part in self)
        )


Wanted = tuple[bool, bool, bool]  # which of the forces


class Faces(Protocol):
    """What solves the face systems of a polyhedron in some norm."""

    def weigh(self, moves: AnyArray, gpu: Gpu | None) -> AnyArray:
        """Return the forces that make those moves, where nothing is held."""

    def solve(
        self,
        sides: AnyArray,
        given: Moves,
        entries: AnyArray,
        wanted: Wanted,
        workers: int | None,
        gpu: Gpu | None,
    ) -> Forces:
        """Solve each point's face system, as `FaceSystem.solve` does."""


def find_sides(model: Model, answered: Answered) -> NDArray[np.int8]:
    """Find the side on which each answer holds each row, and then each variable."""
    x, multipliers, limits = answered
    sides = np.empty((limits.count, limits.m + limits.n), np.int8)
    step = 1 + CHUNK_VALUES // sides.shape[1]
    for first in range(0, limits.count, step):
        where = slice(first, min(first + step, limits.count))
        given = given_on(model, limits.limits(where))
        _native.find_sides(given, as_table(x[where]), as_table(multipliers[where]), sides[where])
    return sides.reshape(*limits.shape, sides.shape[1])


def floor_for(spread: float) -> float:
    """Return what a residual may have beyond rounding, if the weights' roots have that spread."""
    return FACE_RESIDUAL * min(1.0, PLAIN_SPREAD / spread / spread)


class FaceSystem:
    def __init__(self, model: Model, launch_plans: Recent) -> None:
        matrix, self._weights = model.matrix, model.weights
        if model.weights is not None and model.is_program:
            self._weights = with_slight_helpers(Products(matrix), model.weights[None])[0]
        self._roots = NO_WEIGHTS if self._weights is None else np.sqrt(self._weights)
        if model.weights is not None:
            matrix = matrix.with_values(matrix.values / self._roots[matrix.columns])
        matrix, self._norms = matrix.with_unit_rows()
        ones = np.ones(matrix.m)
        self._floor = floor_for(
            1.0 if model.weights is None else float(self._roots.max() / self._roots.min())
        )
        self._rows = Rows(matrix, ones, ones)
        self._bounds = None if model.has_own_matrices else model.bounds
        self._is_diagonal = (
            not model.is_pattern and int(matrix.column_counts.max()) <= MOST_DIAGONAL_COUNT
        )
        self._is_path = not model.is_pattern and model.matrix.takes_differences()
        self._is_dense = (
            not model.is_pattern
            and FEWEST_DENSE_ROWS <= matrix.m <= MOST_DENSE_ROWS
            and len(matrix.values) >= LEAST_DENSITY * matrix.m * matrix.n
        )
        may_be_table = not model.is_pattern and len(matrix.values) == 2 * matrix.n
        self._table = _native.find_table(self._rows.problem) if may_be_table else None
        self._promising, self._calls = ALL_METHODS, itertools.count(1)
        self._chunk_points = 8 + CHUNK_VALUES // (matrix.m + matrix.n + len(matrix.values)) // 8 * 8
        self._structure: _native.Structure | None = None
        self._solvers: dict[tuple[float, bool], _native.FaceSolver] = {}
        self._launch_plans = launch_plans

    def weigh(self, moves: AnyArray, gpu: Gpu | None) -> AnyArray:
        if self._weights is None:
            return moves
        weights = gpu.kept(self, Gpu.upload, self._weights) if gpu else self._weights
        return (moves * weights).astype(moves.dtype)

    def solve(
        self,
        sides: NDArray[np.int8],
        given: Moves,
        entries: AnyArray,
        wanted: Wanted,
        workers: int | None,
        gpu: Gpu | None = None,
        floor: float | None = None,
    ) -> Forces:
        """Solve each point's face system, and return the results that are wanted.

        With `gpu`, all arrays are on it. A `floor` is for entries that have weights in them.
        """
        if gpu:
            return self._solve_on(gpu, sides, given, entries, wanted, workers)
        floor = self._floor if floor is None else floor
        matrix, count = self._rows.matrix, len(sides)
        found = _allocate_results(count, (matrix.n, matrix.m, matrix.n), wanted, given.dtype())
        step, tables = self._chunk_points, (sides, *given, entries, *found)
        # The first chunk decides for the others, so that the threads' timing changes no bit.
        promising = self._promising if next(self._calls) % CALLS_A_RETRIAL else ALL_METHODS
        failed, promising = self._solve_chunk(tables, workers, floor, 0, promising)
        self._promising = promising
        if rest := range(step, count, step):
            solve_later = functools.partial(
                self._solve_chunk, tables, workers, floor, promising=promising
            )
            threads = workers or available_cores()
            if threads == 1 or len(rest) < 2:
                later = list(map(solve_later, rest))
            else:
                with ThreadPoolExecutor(threads, "gpuproj") as pool:
                    later = list(pool.map(solve_later, rest))
            failed += [point for points, _ in later for point in points]
        if failed:
            _give_up(failed, found, count)
        return found

    def _solver_with(self, structure: _native.Structure | None, floor: float) -> _native.FaceSolver:
        if solver := self._solvers.get(key := (floor, structure is None)):
            return solver
        steps = 0
        if structure:
            price = structure.prices.newton_step / structure.prices.gradient_step
            steps = int(min(price, MOST_GRADIENT_STEPS)) * (price >= FEWEST_GRADIENT_STEPS)
        shifts = PRECISE_SHIFTS[floor < FACE_RESIDUAL :]
        choice = _native.FaceChoice(
            self._is_diagonal, self._is_path, self._is_dense, self._table, structure, steps, shifts
        )
        solver = _native.FaceSolver(self._rows.problem, self._roots, self._norms, floor, choice)
        return self._solvers.setdefault(key, solver)

    def launch_plan(
        self, gpu: Gpu, layouts: Layouts, leading: tuple[int, ...], wanted: Sequence[bool]
    ) -> FaceLaunches:
        tables = self._rows, self._roots, self._norms, self._is_diagonal, self._bounds
        return FaceLaunches(
            gpu.kept(self, DeviceFaces, *tables), layouts, leading, wanted, self._floor
        )

    def _solve_on(
        self,
        gpu: Gpu,
        sides: AnyArray,
        given: Moves,
        entries: Any,
        wanted: Wanted,
        workers: int | None,
    ) -> Forces:
        named = {"sides": sides, "entries": entries, **given._asdict()}
        arrays = {name: each for name, each in named.items() if each is not None}
        addresses, layouts, _copies = described(caller := Caller(gpu), arrays)
        plan = self._launch_plans.get(
            (self._rows, gpu, wanted, *layouts.items()),
            lambda: self.launch_plan(gpu, layouts, (len(sides),), (False, *wanted)),
        )

        def on_host(own: dict[str, Any]) -> Sequence[Any]:
            moves = Moves(*map(own.get, Moves._fields))
            return None, *self.solve(own["sides"], moves, own.get("entries"), wanted, workers)

        return Forces(*plan.solve(caller, addresses, lambda: arrays, on_host)[1:])

    def _solve_chunk(
        self,
        whole: tuple[Any, ...],
        workers: int | None,
        floor: float,
        first: int,
        promising: int,
    ) -> tuple[list[int], int]:
        """Returns the points that failed, and the methods that deserve another try."""
        if len(whole[0]) > self._chunk_points:
            where = slice(first, first + self._chunk_points)
            whole = tuple([None if each is None else each[where] for each in whole])
        tables: tuple[Any, ...] = (
            np.ascontiguousarray(whole[0]),
            *[None if each is None else as_table(each) for each in whole[1:]],
        )
        structure = self._structure
        flags, promising = self._solve_natively(structure, floor, tables, promising)
        if flags and not structure:  # the analysis waits until a system needs it
            structure = self._structure = _native.Structure(self._rows.problem, lanes())
            flags, promising = self._solve_natively(structure, floor, tables, promising)
        if not flags:
            return [], promising
        is_done = np.frombuffer(flags, bool).copy()
        if structure and not structure.prices.fits_lanes:
            moves, forces = Moves(*tables[1:4]), Forces(*tables[5:])
            system = tables[0], moves, tables[4], forces, is_done, floor
            with_blas_limit(workers, self._solve_large, *system)
        return (first + np.flatnonzero(~is_done)).tolist(), promising

    def _solve_natively(
        self,
        structure: _native.Structure | None,
        floor: float,
        tables: tuple[Any, ...],
        promising: int,
    ) -> tuple[bytes | None, int]:
        solver = self._solver_with(structure, floor)
        if not (structure and structure.calls_blas):
            return solver.solve(lanes(), tables, promising)
        # The chunks have the threads, and their number must change no bit.
        return with_blas_limit(1, solver.solve, lanes(), tables, promising)

    def _solve_large(
        self,
        sides: NDArray[np.int8],
        given: Moves,
        entries: Any,
        found: Forces,
        is_done: Mask,
        floor: float,
    ) -> None:
        """Solve with a factor too large for the lanes, which the points on one face share."""
        matrix, norms, groups = self._rows.matrix, self._norms, dict[object, list[int]]()
        roots = self._roots if len(self._roots) else np.ones(matrix.n)
        for point in np.flatnonzero(~is_done).tolist():
            groups.setdefault(
                (sides[point] != 0).tobytes() if entries is None else point, []
            ).append(point)
        for points in groups.values():
            if entries is not None:
                matrix, norms = matrix.with_values(
                    entries[points[0]] / roots[matrix.columns]
                ).with_unit_rows()
            active, free = sides[points[0], : matrix.m] != 0, sides[points[0], matrix.m :] == 0
            force, row_move, bound_move = (
                np.zeros((len(points), k)) if part is None else part[points]
                for part, k in zip(given, (matrix.n, matrix.m, matrix.n), strict=True)
            )
            moves, A = np.where(free, force / roots, bound_move * roots), matrix.to_scipy()
            multipliers = np.zeros((len(points), matrix.m))
            targets = (row_move / norms - (moves * ~free) @ A.T)[:, active]
            moves[:, free], multipliers[:, active], is_done[points] = solve_on_large_face(
                A[active][:, free], moves[:, free], targets, floor
            )
            pull = multipliers @ A
            forces = (
                moves / roots,
                -multipliers / norms,
                ~free * ((pull - moves) * roots + force),
            )
            for table, values in zip(found, forces, strict=True):
                if table is not None:
                    table[points] = values


def _allocate_results(count: int, widths: tuple[int, ...], wanted: Wanted, dtype: Any) -> Forces:
    """Allocate the results in one piece.

    The allocator would give several back to the system, and fault them in anew.
    """
    memory, first = np.empty(count * sum(itertools.compress(widths, wanted)), dtype), 0
    tables = []
    for width, is_wanted in zip(widths, wanted, strict=True):
        end = first + count * width * is_wanted
        tables.append(memory[first:end].reshape(count, width) if is_wanted else None)
        first = end
    return Forces(*tables)


def _give_up(points: list[int], found: Forces, count: int) -> None:
    for table in found:
        if table is not None:
            table[points] = np.nan
    warn_of_failures(points, count)


def warn_of_failures(points: list[int], count: int) -> None:
    if not points:
        return
    warnings.warn(
        f"The derivatives of {len(points)} of {count} points are NaN, first at [{points[0]}] in "
        "the flattened batch: their active rows are so nearly dependent that the linear system "
        "could not be solved to rounding. Remove nearly parallel rows, or narrow the range of the "
        "weights.",
        UnsolvedWarning,
        stacklevel=2,
    )
