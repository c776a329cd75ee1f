"""The launch plan of a projection: from the caller's arrays to certified results, with no wait."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuproj._call.arguments import ARGUMENTS
from gpuproj._call.batch import Batch
from gpuproj._cuda.callers import Caller
from gpuproj._cuda.handover import RequestedOutputs, hand_over
from gpuproj._cuda.layouts import Layout, Layouts, table_of
from gpuproj._cuda.model import REPORT_WIDTH, Outputs
from gpuproj._cuda.recording import LaunchPlan, Place, Recorder
from gpuproj._cuda.solver import MOST_POINTS, Solver, slices


class ProjectionLaunches(LaunchPlan):
    """The launches of a projection.

    Its outputs have the names of `Outputs`, and for a layer those of its `RequestedOutputs`.
    """

    def __init__(
        self, solver: Solver, batch: Batch, layouts: Layouts, requested: RequestedOutputs | None
    ) -> None:
        gpu, m, n, shape, count = solver.gpu, batch.m, batch.n, batch.shape, batch.count
        # A matrix with no entries is not in the batch.
        endings = {
            name: batch.ending(name)
            for name in layouts
            if ARGUMENTS[name].carried_as in batch.given
        }
        dtype = batch.dtype

        def record(recorder: Recorder, capacity: int) -> None:
            def make(name: str, ending: tuple[int, ...], dtype: Any) -> Place:
                return recorder.output(name, shape, ending, dtype)

            kinds = (n,), (m,), (), (REPORT_WIDTH,), (m,)
            dtypes = dtype, float, float, np.int32, float
            outputs = Outputs(*map(make, Outputs._fields, kinds, dtypes))
            handed = requested.outputs(make, m, n, dtype) if requested else {}
            solver.allocate(capacity)
            taken = recorder.taken
            for where in slices(count, capacity):
                recorder.taken, points, out = taken, where.stop - where.start, outputs.part(where)
                tables = {
                    name: table_of(gpu, recorder.input(name), layouts[name], shape, ending, where)
                    for name, ending in endings.items()
                }
                for _ in solver.solve(
                    solver.model.given(tables, points), out.struct(solver.call.tol)
                ):
                    pass
                if requested:
                    own = {name: each[where] for name, each in handed.items()}
                    hand_over(
                        solver.model,
                        out.x,
                        out.multipliers,
                        tables,
                        own,
                        requested.narrow,
                        out.reports,
                    )

        solver.fix_launches()
        wanted, point_bytes = solver.chunk_in_place(batch)
        super().__init__(gpu, record, min(wanted, MOST_POINTS), point_bytes)
        self.factorizes = solver.factorizes
        self.is_brief = self.recording.capacity >= count and solver.is_brief(count)


def without_copies(layouts: Layouts, batch: Batch) -> dict[str, Layout]:
    """Drop the copies that broadcasting has spread over the batch, since sharing is faster."""
    found = {name: each.unexpanded(len(ARGUMENTS[name].axes)) for name, each in layouts.items()}
    return found | {"Y": Layout.in_rows((*batch.shape, batch.n), batch.dtype)}


def flat_outputs(caller: Caller, found: Mapping[str, Any]) -> Outputs:
    """View a launch plan's outputs as CuPy arrays, with one point a row."""
    arrays = [caller.as_cupy(found[name]) for name in Outputs._fields]
    count, axes = arrays[2].size, arrays[2].ndim
    return Outputs(*(each.reshape(count, *each.shape[axes:]) for each in arrays))
