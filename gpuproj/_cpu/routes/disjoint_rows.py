"""Rows that share no variable: a simplex, a knapsack, or a product of them."""

from gpuproj import _native
from gpuproj._call.stats import Stage
from gpuproj._cpu.routes.route import Memory
from gpuproj._cpu.work import Work
from gpuproj._prepare.rows import Rows


class DisjointRowsRoute:
    name = "disjoint_rows"
    pilot_points = 0

    def __init__(self, rows: Rows) -> None:
        self._problem = rows.problem

    @classmethod
    def detect(cls, rows: Rows) -> "DisjointRowsRoute | None":
        matrix = rows.matrix
        fits = len(matrix.values) <= matrix.n and matrix.column_counts.max(initial=0) <= 1
        return cls(rows) if fits else None

    def solve(self, work: Work, memory: Memory) -> Memory:
        _native.solve_disjoint_rows(self._problem, work.points, work.call.stop)
        work.credit(Stage.DISJOINT_ROWS)
        return memory
