"""Chains of one-sided rows on two variables each, as in isotonic regression."""

import numpy as np

from gpuproj import _native
from gpuproj._call.stats import Stage
from gpuproj._cpu.routes.route import Memory
from gpuproj._cpu.work import Work
from gpuproj._prepare.rows import Rows


class ChainsRoute:
    name = "chains"
    pilot_points = 0

    def __init__(self, chains: _native.Chains) -> None:
        self._chains = chains

    @classmethod
    def detect(cls, rows: Rows) -> "ChainsRoute | None":
        matrix = rows.matrix
        if len(matrix.values) != 2 * matrix.m or (matrix.row_counts != 2).any():
            return None
        has_lower, has_upper = np.isfinite(rows.bounds[:2])
        if (has_lower & has_upper).any() or (matrix.values[::2] * matrix.values[1::2] >= 0).any():
            return None
        chains = _native.Chains(rows.problem, np.where(has_upper, -1.0, 1.0))
        return cls(chains) if chains.fits else None

    def solve(self, work: Work, memory: Memory) -> Memory:
        self._chains.solve(work.points, work.call.stop)
        work.credit(Stage.CHAINS)
        return memory
