"""Any polyhedron: presolve, SpaRSA, Newton's and the interior point method, and the certificate."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.status import Status
from gpuproj._cuda.gpu import Launch, steps_a_launch
from gpuproj._cuda.model import SPARSA_STEPS, STATUS, STEPS, DeviceModel
from gpuproj._cuda.problem import DTYPES, DeviceProblem, Pace
from gpuproj._cuda.rounds import LEFT_FACTORING, LEFT_SPARSA, Rounds
from gpuproj._cuda.solver import Solver
from gpuproj._cuda.streaming import Streaming
from gpuproj._cuda.structs import Struct, vectors
from gpuproj._model.bounds import Bounds

OPENING_TOLERANCE = 1e-5  # about the best that float32 reaches
# As in kernels/cuda: the size of a state, and the limits of the two stages.
STATE_DOUBLES, MOST_BUDGETS, MOST_FACTORED_STEPS = 16, 4, 200
MOST_PLANNED_LAUNCHES = 8  # of full length, that are queued with no look at the clock


class Iterative(Solver):
    def __init__(
        self, model: DeviceModel, problem: DeviceProblem, batch: Batch, call: Call
    ) -> None:
        super().__init__(model, call)
        self._problem, self._is_warm = problem, "warm_start" in batch.given
        # A good start is better than float32 could leave it.
        self._phases = [
            real for real in problem.sparsa_tables if real == "double" or not self._is_warm
        ]
        given, reduced, m, n = model.matrix, problem.matrix, problem.matrix.m, problem.matrix.n
        self._sides = dict(zip(Bounds._fields, (m, m, n, n), strict=True))
        own = {
            name: width
            for name, width in self._sides.items()
            # Own matrices scale the rows' bounds by each point's norms.
            if not batch.is_shared(name)
            or (model.is_pattern and name.startswith("row"))
            or "weights" in model.own
        }
        if "penalty" in model.own:
            own["penalty"] = m
        self._sparsa_entries = 2 * n + 4 * m + sum(own.values()) + reduced.partials
        restoring = given.partials + max(reduced.partials, given.check_entries)
        self._widths = own | {
            "y": n,
            "x": n,
            "multipliers": m,
            "sizes": 2,
            "states": STATE_DOUBLES,
            "candidates": given.n,
            "scratch": max(restoring, problem.factored_entries),
        }
        if model.has_own_matrices:
            self._widths |= {"entries": reduced.entries, "row_factors": m}
        if "weights" in model.own:
            self._widths["column_scales"] = n
        self._streams = bool(self._phases) and not self._shared_bytes("double")
        self.point_bytes = 8 * (
            sum(self._widths.values()) + self._streams * self._sparsa_entries + 1
        )
        self.point_work = max(problem.sparsa_work, problem.factored_work)

    def allocate(self, capacity: int) -> None:
        empty, matrix = self.gpu.cupy.empty, self._problem.matrix
        self._memory: dict[str, Any] = {
            "entries": vectors(matrix.values),
            **{
                name: vectors(empty(k))
                for name, k in self._sides.items()
                if name not in self._widths
            },
            **{name: vectors(empty((capacity, k))) for name, k in self._widths.items()},
            "single_bounds": empty(sum(self._sides.values()), np.float32),
            "progress": empty(capacity, np.int32),
        }
        self._rounds = Rounds(self.gpu, self.call.stop)
        self._streaming = Streaming(
            self.gpu, matrix, self._sparsa_entries, capacity * self._streams
        )

    def solve(self, given: Struct, results: Struct) -> Iterator[None]:
        yield from self._stages(given, self._admit(given, results), results, None, is_new=True)

    def solve_and_wait(self, given: Struct, results: Struct) -> Any:
        """A call like the last one queues all the steps that it should need, and waits once."""
        points, pace = self._admit(given, results), self._plan(given.fields["count"])

        def run(pace: Pace | None, is_new: bool) -> Any:
            for _ in self._stages(given, points, results, pace, is_new):
                pass
            return self.gpu.download(results.fields["reports"])

        reports = run(pace, is_new=True)
        if pace and (reports[:, STATUS] == Status.TIME_LIMIT).any():
            reports = run(None, is_new=False)
        taken = Pace(*reports[:, [SPARSA_STEPS, STEPS]].max(axis=0).tolist())
        has_left_some = (reports[:, STATUS] == Status.TIME_LIMIT).any()
        self._problem.paces[self._is_warm] = None if has_left_some else taken
        return reports

    def _plan(self, count: int) -> Pace | None:
        problem = self._problem
        if not (last := problem.paces.get(self._is_warm)):
            return None
        pace = Pace(*(steps + steps // 2 + 4 for steps in last))
        works = problem.sparsa_work, problem.factored_work
        launches = sum(k / steps_a_launch(work, count) for k, work in zip(pace, works, strict=True))
        return pace if launches <= MOST_PLANNED_LAUNCHES else None

    def _admit(self, given: Struct, results: Struct) -> Struct:
        sizes = {
            "count": given.fields["count"],
            "m": self._problem.matrix.m,
            "n": self._problem.matrix.n,
        }
        points = Struct("Points", reports=results.fields["reports"], **sizes, **self._memory)
        mapping, matrix = self._problem.mapping, self._problem.matrix
        self.model.by_point(
            "answers", "admit", given, mapping, matrix.pattern, matrix.values, points
        )
        return points

    def _stages(
        self, given: Struct, points: Struct, results: Struct, pace: Pace | None, is_new: bool
    ) -> Iterator[None]:
        """Unless it `is_new`, the points go on from where they stand."""
        problem = self._problem
        for real in self._phases if is_new else self._phases[-1:]:
            yield from self._run_sparsa(real, points, pace.sparsa if pace else None, is_new)
        if problem.schedule:
            yield from self._run_factored(points, pace.factored if pace else None)
        reduced = problem.mapping, problem.matrix.pattern, points
        self.model.by_point("answers", "restore", given, *reduced, results)
        self.model.by_point("answers", "certify", given, points, results)
        yield

    def _run_sparsa(
        self, real: str, points: Struct, planned: int | None, is_new: bool
    ) -> Iterator[None]:
        problem, count = self._problem, points.fields["count"]
        tolerance = max(self.call.aim * self.call.tol, OPENING_TOLERANCE if real == "float" else 0)
        sparsa = Struct(
            "Sparsa", tolerance=tolerance, budget=problem.budget, **problem.sparsa_tables[real]
        )
        if not (shared_bytes := self._shared_bytes(real)):
            yield from self._streaming.iterate(self._rounds, real, sparsa, points, is_new, planned)
            return
        most = int(MOST_BUDGETS * problem.budget)
        steps, threads = (
            min(steps_a_launch(problem.sparsa_work, count), most),
            problem.matrix.threads,
        )

        def launch(turn: int) -> None:
            arguments = sparsa, points, is_new and turn == 0, steps
            grid = (count,), threads
            self.gpu.run(
                Launch("resident", "iterate_resident", *grid, arguments, real, shared_bytes)
            )

        yield from self._rounds.repeat(launch, _launches(planned, steps, most), points, LEFT_SPARSA)

    def _run_factored(self, points: Struct, planned: int | None) -> Iterator[None]:
        problem, count, most = self._problem, points.fields["count"], MOST_FACTORED_STEPS + 1
        assert problem.schedule
        steps, threads = (
            min(steps_a_launch(problem.factored_work, count), most),
            problem.schedule.threads,
        )
        rules = float(self.call.aim * self.call.tol), not self._phases, steps

        def launch(turn: int) -> None:
            self.gpu.launch(
                "factored", "iterate_factored", count, threads, problem.factored, points, *rules
            )

        yield from self._rounds.repeat(
            launch, _launches(planned, steps, most), points, LEFT_FACTORING
        )

    def _shared_bytes(self, real: str) -> int:
        """What a point takes in shared memory, or 0 where it does not fit."""
        needed = self._sparsa_entries * np.dtype(DTYPES[real]).itemsize
        return needed if needed <= self.gpu.shared_bytes else 0


def _launches(planned: int | None, steps_a_launch: int, most_steps: int) -> int | None:
    if steps_a_launch >= most_steps:
        return 1
    return None if planned is None else -(-planned // steps_a_launch)
