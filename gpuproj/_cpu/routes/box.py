"""No rows, or none that presolve has left: the projection is a clip."""

import numpy as np

from gpuproj._call.stats import Stage
from gpuproj._cpu.routes.route import Memory
from gpuproj._cpu.work import FINISHED, PENDING, Work
from gpuproj._prepare.rows import Rows


class BoxRoute:
    name = "box"
    pilot_points = 0

    @classmethod
    def detect(cls, rows: Rows) -> "BoxRoute | None":
        return cls() if rows.matrix.m == 0 else None

    def solve(self, work: Work, memory: Memory) -> Memory:
        y, bounds, _, x, _, outcome, *_ = work.arrays
        np.clip(y, bounds.lower, bounds.upper, out=x)
        outcome[outcome == PENDING] = FINISHED
        work.credit(Stage.BOX)
        return memory
