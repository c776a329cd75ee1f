"""A presolved polyhedron on a GPU, with what SpaRSA and the methods that factor need of it."""

from typing import NamedTuple

import numpy as np

from gpuproj._cuda.elimination import elimination_for
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.matrix import DeviceMatrix
from gpuproj._cuda.schedule import schedule_for
from gpuproj._cuda.structs import Struct
from gpuproj._prepare.reduction import Model, Reduction

DTYPES = {"float": np.float32, "double": np.float64}
# SpaRSA keeps a point while its rate would finish it for the price of so many factorizations. The
# largest budget stands for a hand-off to the CPU. These are estimates.
FACTORIZATIONS_A_POINT = 12
LEAST_BUDGET, MOST_BUDGET = 50.0, 2000.0
PASSES_A_FACTORIZATION = 6  # over A, as a multiple of a step of SpaRSA


class Pace(NamedTuple):
    """The steps that the slowest point of a call took."""

    sparsa: int
    factored: int


class DeviceProblem:
    def __init__(self, gpu: Gpu, model: Model, reduction: Reduction, precision: str) -> None:
        rows, tables = reduction.rows, reduction.mapping.device_tables(model.problem)
        on_device = {name: gpu.upload(each) for name, each in tables.items()}
        self.mapping = Struct("Mapping", levels=len(tables["level_starts"]) - 1, **on_device)
        self.matrix = matrix = DeviceMatrix(gpu, rows.matrix, rows.problem)
        self.sparsa_work = 1 + 2 * matrix.entries + 3 * matrix.n + 10 * matrix.m
        self._is_soft = "penalty" in model.terms
        self.paces: dict[bool, Pace | None] = {}  # of the last cold call and the last warm one

        self.schedule, self.budget, self.factored_work = schedule_for(gpu, rows), MOST_BUDGET, 1
        if self.schedule:
            self.factored_work = self.schedule.work + PASSES_A_FACTORIZATION * self.sparsa_work
            steps = FACTORIZATIONS_A_POINT * self.factored_work / self.sparsa_work
            self.budget = min(max(steps, LEAST_BUDGET), MOST_BUDGET)
            self.factored = Struct(
                "Factored",
                pattern=matrix.pattern,
                schedule=self.schedule.struct,
                to_given=gpu.upload(rows.to_given),
                to_unit=gpu.upload(rows.to_unit),
                shift=self.schedule.shift,
            )

        self.elimination = None
        if self.schedule and not (model.has_own_matrices or self._is_soft):
            is_equality = tables["row_lower"] == tables["row_upper"]
            is_bounded = np.isfinite(tables["lower"]) | np.isfinite(tables["upper"])
            is_bounded |= tables["column_varies"] > 0
            self.elimination = elimination_for(gpu, rows.matrix, is_equality, is_bounded)

        if precision == "auto":
            ratio = gpu.attributes.get("SingleToDoublePrecisionPerfRatio", 2)
            precision = "mixed" if ratio > 4 else "double"
        phases = ("float", "double") if precision == "mixed" else ("double",)
        self.phases = phases if matrix.m and not self.elimination else ()
        self.sparsa_tables = {
            real: {name: matrix.pattern.fields[name] for name in ("rows", "columns")}
            | {"row_weights": gpu.upload(np.r_[rows.to_given, rows.to_unit], DTYPES[real])}
            | {
                f"{name}_values": gpu.upload(lines.arrange(rows.matrix.values), DTYPES[real])
                for name, lines in (("row", matrix.rows), ("column", matrix.columns))
                if not model.has_own_matrices
            }
            for real in self.phases
        }

    @property
    def factored_entries(self) -> int:
        """Count the doubles of a point's working memory in kernels/cuda/factored.cu."""
        if not self.schedule:
            return 0
        m, n, nodes = self.matrix.m, self.matrix.n, self.schedule.nodes
        newton = n + m + max(self.matrix.check_entries, n + m + nodes)
        interior = 8 * (n + m + 2 * m * self._is_soft) + 2 * m + 2 * nodes
        return self.matrix.partials + self.schedule.entries + max(newton, interior)
