"""The faces of a batch of answers, and the linear system that holds on each.

kernels/cpu/faces.h states the system, and what the sides mean.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuproj import _native
from gpuproj._base.arrays import as_table
from gpuproj._base.types import AnyArray, Mask
from gpuproj._call.batch import Batch
from gpuproj._cpu.lanes import kernels_for
from gpuproj._cpu.routes.structure import Structure
from gpuproj._cuda import faces as on_device
from gpuproj._cuda.gpu import Gpu
from gpuproj._derivatives.factor import solve_on_large_face
from gpuproj._prepare.reduction import NO_WEIGHTS, Model
from gpuproj._prepare.rows import Rows

LOST = 2
CHUNK_VALUES = 2**19
FEWEST_GRADIENT_STEPS = 25  # that a factor must cost, for conjugate gradients to get a try
MOST_GRADIENT_STEPS = 3000
# For a point at a time to beat the lanes.
FEWEST_DENSE_ROWS, MOST_DENSE_ROWS, LEAST_DENSITY = 24, 1000, 0.5


class Moves(NamedTuple):
    """Tables with one point a row. None stands for zeros."""

    force: AnyArray = None
    row_move: AnyArray = None
    bound_move: AnyArray = None


class Forces(NamedTuple):
    move: AnyArray
    row_force: AnyArray
    bound_force: AnyArray


Wanted = tuple[bool, bool, bool]  # which of the forces


def find_sides(model: Model, answers: Batch, gpu: Gpu | None) -> NDArray[np.int8]:
    """`answers` has x for "Y", and the multipliers for "warm_start"."""
    if gpu:
        return on_device.find_sides(gpu, model, answers)
    sides = np.empty((answers.count, answers.m + answers.n), np.int8)
    step = 1 + CHUNK_VALUES // sides.shape[1]
    for first in range(0, answers.count, step):
        chunk = answers.chunk(where := slice(first, min(first + step, answers.count)))
        _native.find_sides(
            _native.Given(model.problem, chunk.y, *chunk.bounds, None, chunk.start), sides[where]
        )
    return sides


class FaceSystem:
    def __init__(self, model: Model) -> None:
        matrix, self._weights = model.matrix, model.weights
        self._roots = NO_WEIGHTS if model.weights is None else np.sqrt(model.weights)
        if model.weights is not None:
            matrix = matrix.with_values(matrix.values / self._roots[matrix.columns])
        matrix, self._norms = matrix.with_unit_rows()
        ones = np.ones(matrix.m)
        self._rows = Rows(matrix, model.bounds, ones, ones, np.ones(matrix.n, bool))
        self._is_diagonal = not model.is_pattern and matrix.column_counts.max() <= 1
        self._is_dense = (
            not model.is_pattern
            and FEWEST_DENSE_ROWS <= matrix.m <= MOST_DENSE_ROWS
            and len(matrix.values) >= LEAST_DENSITY * matrix.m * matrix.n
        )
        self._may_iterate = True  # until conjugate gradients have failed on it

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
        workers: int,
        gpu: Gpu | None = None,
    ) -> Forces:
        """The results are float32 if all that is given is. Those that are not wanted are None.

        With `gpu`, all arrays are on it.
        """
        matrix, count, xp = self._rows.matrix, len(sides), gpu.cupy if gpu else np
        dtype = np.result_type(np.float32, *(part.dtype for part in given if part is not None))
        widths = zip(wanted, (matrix.n, matrix.m, matrix.n), strict=True)
        found = Forces(
            *(xp.empty((count, k), dtype) if is_wanted else None for is_wanted, k in widths)
        )
        if gpu:
            self._solve_on(gpu, sides, given, entries, found, workers)
            return found
        step = 8 * (1 + CHUNK_VALUES // (8 * (matrix.m + matrix.n + len(matrix.values))))

        def solve_chunk(first: int, may_iterate: bool) -> bool:
            def cut(table: AnyArray) -> AnyArray:
                return None if table is None else as_table(table[first : first + step])

            moves, forces = Moves(*map(cut, given)), Forces(*map(cut, found))
            own = np.ascontiguousarray(sides[first : first + step])
            return self._solve_chunk(own, moves, cut(entries), forces, may_iterate)

        # The first chunk decides for the others, so that the threads' timing changes no bit.
        self._may_iterate = may_iterate = (
            solve_chunk(0, self._may_iterate) if count else self._may_iterate
        )
        rest, solve_later = (
            range(step, count, step),
            functools.partial(solve_chunk, may_iterate=may_iterate),
        )
        if workers == 1 or len(rest) < 2:
            list(map(solve_later, rest))
        else:
            with ThreadPoolExecutor(workers, "gpuproj") as pool:
                list(pool.map(solve_later, rest))
        return found

    @functools.cached_property
    def structure(self) -> Structure:
        return Structure(self._rows, careful=False)

    def _solve_on(
        self, gpu: Gpu, sides: AnyArray, given: Moves, entries: Any, found: Forces, workers: int
    ) -> None:
        faces = gpu.kept(self, on_device.DeviceFaces, self._rows, self._roots, self._norms)
        if not (is_open := faces.solve(sides, given, entries, found)).any():
            return
        # The factor is too large for the GPU, and conjugate gradients were too slow.
        at = gpu.cupy.asarray(np.flatnonzero(is_open))
        own: list[Any] = [
            each if each is None else each[at].get() for each in (sides, entries, *given)
        ]
        wanted = found.move is not None, found.row_force is not None, found.bound_force is not None
        rest = self.solve(own[0], Moves(*own[2:]), own[1], wanted, workers)
        for table, part in zip(found, rest, strict=True):
            if table is not None:
                table[at] = gpu.cupy.asarray(part)

    def _solve_chunk(
        self, sides: NDArray[np.int8], given: Moves, entries: Any, found: Forces, may_iterate: bool
    ) -> bool:
        """Returns whether conjugate gradients deserve another try."""
        is_done, kernels = np.empty(len(sides), bool), kernels_for(len(sides))
        faces = _native.Faces(
            self._rows.problem, self._roots, self._norms, sides, *given, entries, *found, is_done
        )
        faces.settle_hopeless()
        if self._is_diagonal:
            faces.solve_disjoint()
            return False
        if self._is_dense:
            faces.solve_dense()
            if is_done.all():
                return False
        costs = self.structure.costs
        steps = min(costs.newton_step / costs.sparsa_step, MOST_GRADIENT_STEPS)
        if may_iterate and steps >= FEWEST_GRADIENT_STEPS:
            faces.iterate(kernels, int(steps))
            if is_done.all():
                return True
        if self.structure.fits_lanes:
            faces.factorize(kernels, self.structure.panels())
        else:
            self._solve_large(sides, given, entries, found, ~is_done)
        return False

    def _solve_large(
        self, sides: NDArray[np.int8], given: Moves, entries: Any, found: Forces, is_open: Mask
    ) -> None:
        """A factor too large for the lanes, shared by the points that are on one face."""
        matrix, norms, groups = self._rows.matrix, self._norms, dict[object, list[int]]()
        roots = self._roots if len(self._roots) else np.ones(matrix.n)
        for point in np.flatnonzero(is_open).tolist():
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
            gaps = (row_move / norms - moves @ A.T)[:, active]
            multipliers[:, active] = solve_on_large_face(A[active][:, free], gaps.T).T
            pull = multipliers @ A
            forces = (
                (moves + free * pull) / roots,
                -multipliers / norms,
                ~free * ((pull - moves) * roots + force),
            )
            for table, values in zip(found, forces, strict=True):
                if table is not None:
                    table[points] = values
