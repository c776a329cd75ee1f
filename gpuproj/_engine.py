"""One call, from a checked batch to its result."""

from collections.abc import Callable

import numpy as np

from gpuproj import _single
from gpuproj._answers import Answers
from gpuproj._batch import Batch, Chunk
from gpuproj._host import Host
from gpuproj._polyhedron import Polyhedron
from gpuproj._prepare.reduction import Model
from gpuproj._result import Result
from gpuproj._routes.route import Memory
from gpuproj._scheduler import HostSource, schedule
from gpuproj._stats import Stats
from gpuproj._status import Status
from gpuproj._types import AnyArray, Floats
from gpuproj._work import Call


class Engine:
    """A prepared polyhedron, and what its calls have learned so far."""

    def __init__(self, polyhedron: Polyhedron, weights: Floats | None) -> None:
        self.polyhedron = polyhedron
        self.single_shapes = polyhedron.shape[1:], (1, polyhedron.shape[1])
        self.host = Host(Model(polyhedron._matrix, polyhedron._bounds, weights))
        # Concurrent calls each start from a whole entry, and the last to end replaces it.
        self._memories = {True: Memory(), False: Memory()}
        self._single: _single.SinglePoint | None = None

    def project_single(self, y: Floats, start: AnyArray, tol: float) -> Result | None:
        """The short way for one more lone point, where there is one."""
        if self._single is None:
            model = self.host.model
            if len(model.matrix.values) + model.matrix.n > _single.MOST_ENTRIES:
                return None
            self._single = _single.SinglePoint(model, self.host.plan(presolve=True), tol)
        return self._single.project(y, start)

    def project(
        self,
        batch: Batch,
        call: Call,
        workers: int,
        advance: Callable[[int], None],
        convert: Callable[[AnyArray], AnyArray],
    ) -> Result:
        presolve = not batch.has_own_bounds
        plan = self.host.plan(presolve)
        call.timeline.add("prepare", 0)
        answers = Answers.allocate(batch.count, batch.m, batch.n, batch.dtype)

        def solve(chunk: Chunk, memory: Memory) -> Memory:
            window = answers.window(chunk.where)
            out = window or Answers.allocate(len(chunk.y), batch.m, batch.n)
            memory = self.host.solve(plan, chunk, out, memory, call)
            if window is None:
                answers.put(chunk.where, out, chunk.bounds)
            advance(len(chunk.y))
            return memory

        self._memories[presolve] = schedule(
            HostSource(batch),
            solve,
            self._memories[presolve],
            width=batch.m + batch.n,
            pilot_points=plan.route.pilot_points,
            workers=workers,
            stop=call.stop,
        )

        certificate = np.zeros(answers.multipliers.shape)
        if answers.status.any():
            empty = answers.status == Status.INFEASIBLE
            certificate[empty] = answers.multipliers[empty]
            answers.multipliers[empty] = np.nan

        def shaped(array: AnyArray) -> AnyArray:
            return array.reshape(batch.shape + array.shape[1:])

        call.timeline.add("total", 0)
        stats = Stats(
            "cpu",
            plan.route.name,
            shaped(answers.counters),
            shaped(answers.stages),
            call.timeline.spans,
        )
        return Result(
            convert(shaped(answers.x)),
            convert(shaped(answers.multipliers)),
            shaped(answers.status),
            convert(shaped(answers.error)),
            convert(shaped(certificate)),
            stats,
        )
