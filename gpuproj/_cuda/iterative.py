"""Any polyhedron: presolve, SpaRSA, Newton's and the interior point method, and the certificate."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._cuda.elimination import Elimination
from gpuproj._cuda.gpu import MOST_THREADS, Launch, steps_a_launch
from gpuproj._cuda.model import SPARSA_STEPS, STATUS, STEPS, UNFINISHED, DeviceModel
from gpuproj._cuda.problem import DTYPES, DeviceProblem, Pace
from gpuproj._cuda.rounds import LEFT_FACTORING, LEFT_SPARSA, Rounds
from gpuproj._cuda.solver import Solver
from gpuproj._cuda.streaming import Streaming
from gpuproj._cuda.structs import Struct, output, vectors
from gpuproj._cuda.workspace import per_point_tables, workspace_for
from gpuproj._model.bounds import Bounds

OPENING_TOLERANCE = 1e-5  # about the best that float32 reaches
# As in kernels/cuda: the size of a state, and the limits of the two stages.
STATE_DOUBLES, MOST_BUDGETS, MOST_FACTORED_STEPS = 16, 4, 200
MOST_PLANNED_LAUNCHES = 8  # of full length, that are queued with no look at the clock


class Iterative(Solver):
    factorizes = True

    def __init__(
        self, model: DeviceModel, problem: DeviceProblem, batch: Batch, call: Call
    ) -> None:
        super().__init__(model, call)
        self._problem, self._is_warm = problem, "warm_start" in batch.given
        shares_matrix = batch.is_shared("entries") and batch.is_shared("weights")
        self._has_calls_matrix = model.has_own_matrices and shares_matrix
        # SpaRSA takes one matrix for all. A good start is better than float32 could leave it.
        self._phases = [
            real
            for real in problem.phases
            if shares_matrix and (real == "double" or not self._is_warm)
        ]
        given, reduced, m, n = model.matrix, problem.matrix, problem.matrix.m, problem.matrix.n
        self._sides = dict(zip(Bounds._fields, (m, m, n, n), strict=True))
        own = {
            name: width
            for name, width in self._sides.items()
            # Own matrices scale the rows' bounds by each point's norms.
            if not batch.is_shared(name)
            or (model.is_pattern and name.startswith("row"))
            or "weights" in model.terms
        }
        if "penalty" in model.terms:
            own["penalty"] = m
        self._sparsa_entries = 2 * n + 4 * m + sum(own.values()) + reduced.partials
        tables, own_entries = per_point_tables(batch), reduced.entries * (not shares_matrix)
        self._admitting = workspace_for(own_entries, tables)
        self._factoring = workspace_for(problem.factored_entries + n + m + own_entries)
        self._certifying = workspace_for(model.check_entries + given.m + given.n, tables)
        restoring, elimination = given.partials + reduced.partials, problem.elimination
        self._widths = own | {
            "y": n,
            "x": n,
            "multipliers": m,
            "sizes": 2,
            "states": STATE_DOUBLES,
            "candidates": given.n,
            "scratch": max(
                restoring,
                model.coupling.projection_entries if model.coupling else 0,
                reduced.partials + elimination.projection_entries if elimination else 0,
                self._certifying.scratch,
                self._factoring.bytes // 8 or problem.factored_entries,
            ),
        }
        # Those of which one vector serves all points.
        self._singles = {name: k for name, k in self._sides.items() if name not in own}
        scaled = self._singles if shares_matrix else self._widths
        if model.has_own_matrices:
            scaled |= {"entries": reduced.entries, "row_factors": 2 * m}
        if "weights" in model.terms:
            scaled["column_scales"] = n
        self._is_large = bool(self._phases) and not self._shared_bytes("double")
        self._streams = self._is_large
        self._full_pace: Pace | None = None
        self.point_bytes = 8 * (
            sum(self._widths.values()) + self._is_large * self._sparsa_entries + 1
        )
        self.point_work = max(
            problem.sparsa_work, problem.factored_work, elimination.point_work if elimination else 0
        )

    def fix_launches(self) -> None:
        self._streams, self._full_pace = False, self._limits()
        self._widths["scratch"] = max(
            self._widths["scratch"], self._is_large * self._sparsa_entries
        )

    def is_brief(self, count: int) -> bool:
        return not self._is_large and self._is_few_launches(self._limits(), count)

    def allocate(self, capacity: int) -> None:
        empty, matrix = self.gpu.empty, self._problem.matrix
        self._memory: dict[str, Any] = {
            "entries": vectors(matrix.values),
            **{name: vectors(empty(k)) for name, k in self._singles.items()},
            **{name: vectors(empty((capacity, k))) for name, k in self._widths.items()},
            "single_bounds": empty(sum(self._sides.values()), np.float32),
            "progress": empty(capacity, np.int32),
        }
        self._arranged = {
            real: {
                f"{name}_values": empty(lines.padded_entries, DTYPES[real])
                for name, lines in (("row", matrix.rows), ("column", matrix.columns))
                if self._has_calls_matrix
            }
            for real in self._phases
        }
        self._rounds = Rounds(self.gpu, self.call.stop)
        self._streaming = Streaming(
            self.gpu, matrix, self._sparsa_entries, capacity * self._streams
        )

    def solve(self, given: Struct, results: Struct) -> Iterator[None]:
        points = self._admit(given, results)
        yield from self._stages(given, points, results, self._full_pace, is_new=True)

    def solve_and_wait(self, given: Struct, results: Struct) -> Any:
        """Solve the points and wait.

        A call like the last one queues all the steps that it should need, and waits once.
        """
        points, pace = self._admit(given, results), self._plan(given.fields["count"])

        def run(pace: Pace | None, is_new: bool) -> Any:
            for _ in self._stages(given, points, results, pace, is_new):
                pass
            return self.gpu.download(results.fields["reports"])

        reports = run(pace, is_new=True)
        if pace and (reports[:, STATUS] == UNFINISHED).any():
            reports = run(None, is_new=False)
        taken = Pace(*reports[:, [SPARSA_STEPS, STEPS]].max(axis=0).tolist())
        has_left_some = (reports[:, STATUS] == UNFINISHED).any()
        self._problem.paces[self._is_warm] = None if has_left_some else taken
        return reports

    def _limits(self) -> Pace:
        return Pace(int(MOST_BUDGETS * self._problem.budget), MOST_FACTORED_STEPS + 1)

    def _is_few_launches(self, pace: Pace, count: int) -> bool:
        works = self._problem.sparsa_work, self._problem.factored_work
        launches = sum(k / steps_a_launch(work, count) for k, work in zip(pace, works, strict=True))
        return launches <= MOST_PLANNED_LAUNCHES

    def _plan(self, count: int) -> Pace | None:
        if not (last := self._problem.paces.get(self._is_warm)):
            return None
        pace = Pace(*(steps + steps // 2 + 4 for steps in last))
        return pace if self._is_few_launches(pace, count) else None

    def _admit(self, given: Struct, results: Struct) -> Struct:
        sizes = {
            "count": given.fields["count"],
            "m": self._problem.matrix.m,
            "n": self._problem.matrix.n,
        }
        points = Struct("Points", reports=results.fields["reports"], **sizes, **self._memory)
        matrix, shared_bytes = self._problem.matrix, self._admitting.bytes
        reduced = self._problem.mapping, matrix.pattern, matrix.values, points
        coupling = None if self.call.stop.requested() else self.model.coupling
        if coupling:
            coupling.project(
                given.fields["count"], self.model.struct, given, self._memory["scratch"], results
            )
        if self._has_calls_matrix:
            model = self.model.struct
            self.gpu.launch("answers", "admit_matrix", 1, MOST_THREADS, model, given, *reduced)
        for tables in self._arranged.values():
            for name, values in tables.items():
                sources = matrix.pattern.fields[name.replace("values", "sources")]
                arguments = points.fields["entries"], sources, values.size, output(values)
                grid = -(-values.size // MOST_THREADS), MOST_THREADS
                self.gpu.launch("answers", "arrange", *grid, *arguments)
        self.model.by_point(
            "answers",
            "admit",
            given,
            *reduced,
            shared_bytes > 0,
            bool(coupling),
            shared_bytes=shared_bytes,
        )
        return points

    def _stages(
        self, given: Struct, points: Struct, results: Struct, pace: Pace | None, is_new: bool
    ) -> Iterator[None]:
        """Launch the stages. Unless the call `is_new`, the points go on from where they stand."""
        problem = self._problem
        if problem.elimination and is_new and not self.call.stop.requested():
            self._run_eliminated(problem.elimination, points)
        for real in self._phases if is_new else self._phases[-1:]:
            yield from self._run_sparsa(real, points, pace.sparsa if pace else None, is_new)
        if problem.schedule:
            yield from self._run_factored(points, pace.factored if pace else None)
        reduced = problem.mapping, problem.matrix.pattern, points
        self.model.by_point("answers", "restore", given, *reduced, results)
        shared_bytes = self._certifying.bytes
        self.model.by_point(
            "answers",
            "certify",
            given,
            points,
            results,
            shared_bytes > 0,
            shared_bytes=shared_bytes,
        )
        yield

    def _run_eliminated(self, elimination: Elimination, points: Struct) -> None:
        grid = points.fields["count"], elimination.threads
        arguments = elimination.struct, self._problem.matrix.pattern, points, self._is_warm
        self.gpu.launch(
            "eliminated",
            "solve_eliminated",
            *grid,
            *arguments,
            shared_bytes=elimination.shared_bytes,
        )

    def _run_sparsa(
        self, real: str, points: Struct, planned: int | None, is_new: bool
    ) -> Iterator[None]:
        problem, count = self._problem, points.fields["count"]
        tolerance = max(self.call.aim * self.call.tol, OPENING_TOLERANCE if real == "float" else 0)
        tables = problem.sparsa_tables[real] | self._arranged[real]
        sparsa = Struct("Sparsa", tolerance=tolerance, budget=problem.budget, **tables)
        if not (shared_bytes := self._shared_bytes(real)) and self._streams:
            yield from self._streaming.iterate(self._rounds, real, sparsa, points, is_new, planned)
            return
        most, function = (
            self._limits().sparsa,
            "iterate_resident" if shared_bytes else "iterate_in_scratch",
        )
        steps, threads = (
            min(steps_a_launch(problem.sparsa_work, count), most),
            problem.matrix.threads,
        )

        def launch(turn: int) -> None:
            arguments = sparsa, points, is_new and turn == 0, steps
            grid = (count,), threads
            self.gpu.run(Launch("resident", function, *grid, arguments, real, shared_bytes))

        yield from self._rounds.repeat(launch, _launches(planned, steps, most), points, LEFT_SPARSA)

    def _run_factored(self, points: Struct, planned: int | None) -> Iterator[None]:
        problem, count, most = self._problem, points.fields["count"], self._limits().factored
        assert problem.schedule
        steps, threads = (
            min(steps_a_launch(problem.factored_work, count), most),
            problem.schedule.threads,
        )
        shared_bytes = self._factoring.bytes
        is_cold = not (self._phases or problem.elimination)
        rules = float(self.call.aim * self.call.tol), is_cold, steps, shared_bytes // 8

        def launch(turn: int) -> None:
            arguments = problem.factored, points, *rules
            self.gpu.launch(
                "factored",
                "iterate_factored",
                count,
                threads,
                *arguments,
                shared_bytes=shared_bytes,
            )

        yield from self._rounds.repeat(
            launch, _launches(planned, steps, most), points, LEFT_FACTORING
        )

    def _shared_bytes(self, real: str) -> int:
        """Count the bytes that a point takes in shared memory, or 0 where it does not fit."""
        needed = self._sparsa_entries * np.dtype(DTYPES[real]).itemsize
        return needed if needed <= self.gpu.shared_bytes else 0


def _launches(planned: int | None, steps_a_launch: int, most_steps: int) -> int | None:
    if steps_a_launch >= most_steps:
        return 1
    return None if planned is None else -(-planned // steps_a_launch)
