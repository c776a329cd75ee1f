"""The launch plans of kernels/cuda/faces.cu and kernels/cuda/disjoint_faces.cu."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gpuproj._base.types import Floats
from gpuproj._call.arguments import ARGUMENTS, FACE_DATA
from gpuproj._cuda import tiny
from gpuproj._cuda.callers import Caller
from gpuproj._cuda.coupling import coupling_for
from gpuproj._cuda.elimination import MOST_CONSTRAINTS, Elimination, elimination_for
from gpuproj._cuda.gpu import MOST_THREADS, Gpu, points_a_launch, steps_a_launch
from gpuproj._cuda.layouts import Layouts, table_of
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.matrix import DeviceMatrix
from gpuproj._cuda.recording import LaunchPlan, Recorder
from gpuproj._cuda.schedule import schedule_for
from gpuproj._cuda.solver import slices
from gpuproj._cuda.structs import Struct, output, vectors
from gpuproj._cuda.workspace import points_a_block, workspace_for
from gpuproj._model.bounds import Bounds
from gpuproj._prepare.rows import Rows

MOST_GRADIENT_STEPS = 3000
MOST_DENSE_ROWS = 32  # of a matrix with no zeros, whose held rows get a dense factor
SOLVES_A_FACTOR = 3  # the usual work of a point, in factorizations with their two solves
MOVES = ("y_move", "force", "row_move", "bound_move")
FORCES = ("weighed_move", "move", "row_force", "bound_force")  # each the transpose of that move
# Where these are wanted too, they take the forces on upper bounds out of the last two.
UPPER_FORCES = ("upper_row_force", "upper_bound_force")


class DeviceFaces:
    """The face systems of one matrix on a GPU.

    Its `rows` are scaled: their columns were divided by `roots`, and then they by their `norms`.
    The model's `bounds` say which are equalities, and are None where calls bring the matrix.
    """

    def __init__(
        self,
        gpu: Gpu,
        rows: Rows,
        roots: Floats,
        norms: Floats,
        is_disjoint: bool,
        bounds: Bounds | None,
    ) -> None:
        self.gpu, self.matrix = gpu, DeviceMatrix(gpu, rows.matrix, rows.problem)
        self.is_disjoint, matrix = is_disjoint, self.matrix
        self.elimination: Elimination | None = None
        self.coupling = coupling_for(gpu, rows.problem) if bounds and not len(roots) else None
        # All that one thread solves is brought to one scale.
        is_connected = matrix.blocks == 2 and rows.matrix.column_counts.all()
        self.tiny_variant = (
            tiny.tiny_variant(rows.matrix)
            if is_connected and not (is_disjoint or len(roots))
            else None
        )
        self.fields: dict[str, Any] = {
            "pattern": matrix.pattern,
            "values": matrix.values,
            "roots": gpu.upload(roots) if len(roots) else None,
            "norms": gpu.upload(norms),
        }
        step_work = 2 * matrix.entries + 4 * (matrix.m + matrix.n)
        if is_disjoint:
            places = np.full(matrix.n, -1, np.int32)
            places[rows.matrix.columns] = np.arange(matrix.entries)
            self.fields["column_entries"] = gpu.upload(places)
            self.fields["entry_rows"] = gpu.upload(rows.matrix.rows, np.int32)
            self.point_work, self.width = step_work, 2 * matrix.n + matrix.m + -(-matrix.n // 8)
            return
        self.is_dense = matrix.m <= MOST_DENSE_ROWS and matrix.entries == matrix.m * matrix.n
        schedule = None if self.is_dense else schedule_for(gpu, rows)
        most_steps = min(steps_a_launch(step_work, 1), MOST_GRADIENT_STEPS)
        self.fields |= {"schedule": schedule.struct if schedule else None, "most_steps": most_steps}
        self.point_work = (
            SOLVES_A_FACTOR * (schedule.work + step_work) if schedule else most_steps * step_work
        )
        self.threads = schedule.threads if schedule else matrix.threads
        system = 3 * matrix.n + 4 * matrix.m + (schedule.nodes if schedule else matrix.m)
        common = system + matrix.blocks + matrix.partials
        self.width = common + (schedule.entries if schedule else 0)
        if self.is_dense:
            self.width += matrix.m * (matrix.m + 5) // 2
            self.point_work = SOLVES_A_FACTOR * matrix.m * matrix.entries
        if schedule and bounds and not self.coupling:
            # A call may bring bounds that the model lacks.
            is_bounded = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
            is_equality = bounds.row_lower == bounds.row_upper
            is_bounded |= matrix.n + np.count_nonzero(~is_equality) <= MOST_CONSTRAINTS // 2
            self.elimination = elimination_for(gpu, rows.matrix, is_equality, is_bounded)
        self.eliminated_width = common + self.elimination.face_entries if self.elimination else 0


class FaceLaunches(LaunchPlan):
    """The launches that solve face systems, given "sides", some `MOVES` and a call's terms."""

    def __init__(
        self,
        faces: DeviceFaces,
        layouts: Layouts,
        leading: tuple[int, ...],
        wanted: Sequence[bool],
        floor: float,
    ) -> None:
        gpu, matrix, count = faces.gpu, faces.matrix, math.prod(leading)
        m, n = matrix.m, matrix.n
        widths: dict[str, tuple[int, ...]] = {"sides": (m + n,), "row_move": (m,)}
        widths |= {
            name: ARGUMENTS[name].ending(m, n, matrix.entries)
            for name in FACE_DATA
            if name in layouts
        }
        self._endings = {name: widths.get(name, (n,)) for name in layouts}
        self._faces, self._layouts, self._leading, self._wanted = faces, layouts, leading, wanted
        self._problem = Struct("FaceProblem", **faces.fields, floor=floor)
        own = layouts.keys() & FACE_DATA
        self.may_fail = not faces.is_disjoint or "weights" in own
        self._own_rows = (m + matrix.entries) * bool(own and not faces.is_disjoint)
        self._shares_rows = all(
            math.prod(layouts[name].shape[: -len(self._endings[name])]) == 1 for name in own
        )
        self._points_a_block = points_a_block(m + n) if faces.is_disjoint else 1
        width = faces.width + self._own_rows * (not self._shares_rows)
        self._workspace = workspace_for(width, (), self._points_a_block)
        is_tiny = count >= tiny.FEWEST_POINTS and "weights" not in own
        self._tiny_variant = faces.tiny_variant if is_tiny else None
        self._elimination = None if own or self._tiny_variant else faces.elimination
        self._coupling = None if own or self._tiny_variant else faces.coupling
        self._scratch_width = max(
            self._coupling.face_entries if self._coupling else 0,
            self._workspace.scratch,
            faces.eliminated_width if self._elimination else 0,
        )
        point_bytes = 8 * (self._scratch_width + sum(map(math.prod, self._endings.values())))
        point_bytes += 8 * n * ("weights" in own)
        most = min(count, points_a_launch(faces.point_work))
        super().__init__(gpu, self._record_launches, most, point_bytes)

    def solve(
        self,
        caller: Caller,
        addresses: dict[str, int],
        arrays: Callable[[], Mapping[str, Any]],
        on_host: Callable[[dict[str, Any]], Sequence[Any]],
    ) -> list[Any]:
        """Return the `FORCES`, with None for those that are not wanted.

        A call that waits takes the points that the device leaves open from CuPy's `arrays`, and
        solves them `on_host`. In any other they are NaN.
        """
        gpu, found = self._gpu, self.run(caller, addresses)
        forces, cupy = list(map(found.get, (FORCES + UPPER_FORCES)[: len(self._wanted)])), gpu.cupy
        if not (self.may_fail and gpu.call.waits):
            return forces
        if not len(points := np.flatnonzero(gpu.download(caller.as_cupy(found["is_open"])))):
            return forces
        at, leading = cupy.asarray(points), self._leading or (1,)
        places = tuple(map(cupy.asarray, np.unravel_index(points, leading)))
        own = {
            name: cupy.broadcast_to(each, (*leading, *self._endings[name]))[places].get()
            for name, each in arrays().items()
            if name in self._endings
        }
        for table, part in zip(forces, on_host(own), strict=True):
            if table is not None and part.size:
                caller.as_cupy(table).reshape(-1, part.shape[1])[at] = cupy.asarray(part)
        return forces

    def _record_launches(self, recorder: Recorder, capacity: int) -> None:
        gpu, matrix, leading = self._gpu, self._faces.matrix, self._leading
        is_double = any(self._layouts[name].dtype == "d" for name in MOVES if name in self._layouts)
        forces = {
            name: recorder.output(
                name,
                leading,
                (matrix.m if name.endswith("row_force") else matrix.n,),
                "fd"[is_double],
            )
            for name, is_wanted in zip(FORCES + UPPER_FORCES, self._wanted, strict=False)
            if is_wanted
        }
        is_open = recorder.output("is_open", leading, (), np.int32) if self.may_fail else None
        scratch = vectors(gpu.empty((capacity, self._scratch_width)))
        shared_rows = gpu.empty(self._own_rows) if self._own_rows and self._shares_rows else None
        taken = recorder.taken
        for where in slices(math.prod(leading), capacity):
            recorder.taken = taken
            tables = {
                {"A": "entries"}.get(name, name): table_of(
                    gpu, recorder.input(name), self._layouts[name], leading, ending, where
                )
                for name, ending in self._endings.items()
            }
            if "weights" in tables:
                tables["weights"] = self._with_slight_helpers(tables, where.stop - where.start)
            systems = Struct(
                "FaceSystems",
                count=where.stop - where.start,
                scratch=scratch,
                shared_rows=shared_rows,
                is_open=is_open[where] if is_open else None,
                **tables,
                **{name: output(each[where]) for name, each in forces.items()},
            )
            if shared_rows and not where.start:
                gpu.launch("faces", "scale_shared_rows", 1, MOST_THREADS, self._problem, systems)
            self._launch(systems)

    def _with_slight_helpers(self, tables: Mapping[str, Struct], count: int) -> Struct:
        gpu, matrix, count = self._gpu, self._faces.matrix, 1 if self._shares_rows else count
        entries = tables.get("entries") or Struct("Table", data=self._faces.fields["values"])
        slight = vectors(gpu.empty(matrix.n if self._shares_rows else (count, matrix.n)))
        arguments = matrix.pattern, entries, tables["weights"], slight
        gpu.launch("products", "weigh_helpers", count, matrix.threads, *arguments)
        return Struct("Table", **slight.fields)

    def _launch(self, systems: Struct) -> None:
        faces, points, shared_bytes = self._faces, self._points_a_block, self._workspace.bytes
        blocks, structs = -(-systems.fields["count"] // points), (self._problem, systems)
        if variant := self._tiny_variant:
            tiny.launch_tiny(self._gpu, "tiny_faces", variant, blocks, *structs)
        if self._coupling:
            self._coupling.solve_faces(blocks, *structs)
        if first := self._elimination:
            self._gpu.launch(
                "faces",
                "solve_eliminated_faces",
                blocks,
                first.threads,
                *structs,
                first.struct,
                shared_bytes=first.shared_bytes,
            )
        if not faces.is_disjoint:
            grid, flags = (
                (blocks, faces.threads),
                (shared_bytes > 0, bool(first or variant or self._coupling)),
            )
            function = "solve_dense_faces" if faces.is_dense else "solve_faces"
            return self._gpu.launch(
                "faces", function, *grid, *structs, *flags, shared_bytes=shared_bytes
            )
        threads, rows = MOST_THREADS // 2, max(points * faces.matrix.m, 1)
        lanes = min(WARP, 1 << max(threads // rows, 1).bit_length() - 1)
        arguments = blocks, threads, *structs, points, lanes, shared_bytes > 0
        self._gpu.launch(
            "disjoint_faces", "solve_disjoint_faces", *arguments, shared_bytes=shared_bytes
        )
