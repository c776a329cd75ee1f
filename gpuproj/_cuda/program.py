"""Convex programs on a GPU: the driver of kernels/cuda/program.cu."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuproj import _native
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.status import Status
from gpuproj._cuda.gpu import MOST_THREADS, Gpu, points_a_launch
from gpuproj._cuda.matrix import DeviceMatrix
from gpuproj._cuda.model import STATUS, DeviceModel
from gpuproj._cuda.schedule import Schedule, best_tables
from gpuproj._cuda.solver import Solver
from gpuproj._cuda.structs import Struct, vectors
from gpuproj._cuda.workspace import workspace_for
from gpuproj._prepare.reduction import Model

USUAL_STEPS, PASSES_A_STEP = 30, 12  # the passes are over A and Q
MOST_BLOCKS = 4096
# Of scratch for all blocks together, and the same behind kernels that should leave them little.
MOST_BYTES, MOST_SPARE_BYTES = 2**30, 2**26
FEWEST_BLOCKS = 32


class DeviceProgram:
    """What all programs on one model share. Without a `schedule`, their factor is too large."""

    def __init__(self, gpu: Gpu, model: Model, plan: _native.Plan) -> None:
        m, n, layout_for = model.matrix.m, model.matrix.n, functools.cache(plan.program_layout)
        found = best_tables(lambda is_shallow: layout_for(is_shallow).ordering)
        layout = layout_for(bool(found) and found.ordering is not layout_for(False).ordering)  # type: ignore[union-attr]
        tables, matrix = layout.device_tables(), DeviceMatrix(gpu, model.matrix, layout.given)
        kept, edges = len(tables["kept_columns"]), int(tables["edge_starts"][-1])
        couplings, is_soft = len(tables["couplings"]), "penalty" in model.terms
        self.schedule = Schedule(gpu, max(m, n), found, kept) if found else None
        self.threads = self.schedule.threads if self.schedule else matrix.threads
        on_device = {name: gpu.upload(each) for name, each in tables.items()}
        self.struct = Struct(
            "Programs",
            pattern=matrix.pattern,
            system=Struct("Pattern", m=kept + m, entry_columns=on_device.pop("system_columns")),
            schedule=self.schedule.struct if self.schedule else None,
            values=matrix.values,
            weights=gpu.upload(np.ones(n) if model.weights is None else model.weights),
            kept=kept,
            edges=edges,
            has_own_entries=model.is_pattern,
            breaks_ties="weights" in model.terms or not model.metric,
            **on_device,
        )

        # As kernels/cuda/program.cu and kernels/shared/program take their working memory.
        own = model.is_pattern * (matrix.entries + m) + ("metric" in model.terms) * couplings
        data = 2 * (own + matrix.partials + 5 * n + 3 * m) + 2 * n + 5 * m
        length, check = n + m + 2 * m * is_soft, 3 * n + m + 6 * matrix.blocks
        method = 11 * length + 7 * n + 8 * m + bool(kept) * (n + edges + kept + m) + check
        factor = self.schedule.entries if self.schedule else 0
        self.entries = data + max(factor + method, ("metric" in model.terms) * n * n)
        step = PASSES_A_STEP * (matrix.entries + couplings + length)
        self.point_work = USUAL_STEPS * (step + (self.schedule.work if self.schedule else 0))


class Programs(Solver):
    """The solver for programs. Those that may be projections go to the `first` one before it."""

    def __init__(
        self, model: DeviceModel, program: DeviceProgram, first: Solver | None, call: Call
    ) -> None:
        super().__init__(model, call)
        self._program, self._first = program, first
        self._workspace = workspace_for(program.entries)
        self._moved_width = model.matrix.n if first and "cost" in model.terms else 0
        self.factorizes = first.factorizes if first else True
        self.point_work = first.point_work if first else program.point_work
        self.point_bytes = 8 * self._moved_width + (
            first.point_bytes if first else 8 * self._workspace.scratch
        )

    def fix_launches(self) -> None:
        if self._first:
            self._first.fix_launches()
            self.point_bytes = 8 * self._moved_width + self._first.point_bytes

    def is_brief(self, count: int) -> bool:
        if self._first:
            return self._first.is_brief(count)
        return count <= points_a_launch(self.point_work)

    def chunk_in_place(self, batch: Batch) -> tuple[int, int]:
        wanted, point_bytes = super().chunk_in_place(batch)
        return self._first.chunk_in_place(batch)[0] if self._first else wanted, point_bytes

    def allocate(self, capacity: int) -> None:
        if self._first:
            self._first.allocate(capacity)
        room = (MOST_SPARE_BYTES if self._first else MOST_BYTES) // (8 * self._program.entries)
        self._blocks = min(capacity, MOST_BLOCKS, max(room, FEWEST_BLOCKS))
        self._scratch = vectors(self.gpu.empty((self._blocks, self._workspace.scratch)))
        self._moved = vectors(self.gpu.empty((capacity, self._moved_width)))

    def solve(self, given: Struct, results: Struct) -> Iterator[None]:
        if self._first:
            yield from self._first.solve(self._with_cost_in_y(given), results)
        self._launch(given, results)
        yield

    def solve_and_wait(self, given: Struct, results: Struct) -> Any:
        if self._first:
            reports = self._first.solve_and_wait(self._with_cost_in_y(given), results)
            if reports[:, STATUS].max(initial=0) <= Status.INFEASIBLE:
                return reports
        self._launch(given, results)
        return self.gpu.download(results.fields["reports"])

    def _with_cost_in_y(self, given: Struct) -> Struct:
        if not (n := self._moved_width):
            return given
        grid = -(-given.fields["count"] * n // MOST_THREADS), MOST_THREADS
        self.gpu.launch("products", "move_by_cost", *grid, self.model.struct, given, self._moved)
        moved = Struct("Table", data=self._moved.fields["data"], stride=n)
        return Struct("Given", **given.fields | {"y": moved})

    def _launch(self, given: Struct, results: Struct) -> None:
        program, call, shared_bytes = self._program, self.call, self._workspace.bytes
        rules = Struct(
            "ProgramCall",
            aim=call.aim,
            may_start=bool(program.schedule) and not call.stop.requested(),
            follows=bool(self._first),
            has_only_equalities=call.has_only_equalities,
        )
        grid = min(self._blocks, given.fields["count"]), program.threads
        structs = self.model.struct, given, program.struct, self._scratch, results, rules
        self.gpu.launch(
            "program",
            "solve_programs",
            *grid,
            *structs,
            shared_bytes > 0,
            shared_bytes=shared_bytes,
        )
