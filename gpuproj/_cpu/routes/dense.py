"""Small dense problems: a dense dual active set method, with the equalities eliminated once."""

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Mask
from gpuproj._call.stats import Stage
from gpuproj._cpu.routes.route import Memory
from gpuproj._cpu.work import Work
from gpuproj._prepare.rows import Rows

MOST_VARIABLES = 400
MOST_ENTRIES = 5e6


class DenseRoute:
    name = "dense"
    pilot_points = 0

    def __init__(self, rows: Rows) -> None:
        equal, bounded = _kinds(rows)
        lists = map(np.flatnonzero, (equal, ~equal, bounded))
        self._model = _native.DenseModel(rows.problem, *lists)
        # The kernel compares gaps of unit rows with y, and the certificate may weigh them more.
        self._strictness = 0.01 / max(rows.to_unit.max(), min(rows.to_given.max(), 1e3))

    @classmethod
    def detect(cls, rows: Rows, is_pattern: bool = False) -> "DenseRoute | None":
        """Where its estimated work is below that of Newton's method in lanes."""
        matrix = rows.matrix
        m, n = matrix.m, matrix.n
        if n > MOST_VARIABLES or m * n > min(MOST_ENTRIES, 10 * len(matrix.values)):
            return None
        equalities, bounded = (int(kind.sum()) for kind in _kinds(rows))
        constraints = m - equalities + bounded
        active = min(max(n - equalities, 0), constraints / 2)
        own = (m + constraints) * n + active * (constraints + 4 * active) * (active + 8) / 4
        counts = matrix.column_counts.astype(float)
        border = min(m, n) if m > 4 * n else m
        general = 0.15 * m * border**2 + 0.75 * min(counts @ counts, m * border * n) + 100 * (m + n)
        if is_pattern:  # the equalities are then eliminated for each point
            own += 4 * equalities * (equalities + constraints) * n
        return cls(rows) if own < 3 * general else None

    def solve(self, work: Work, memory: Memory) -> Memory:
        self._model.solve(work.points, self._strictness * work.tolerance, work.call.stop)
        work.credit(Stage.DENSE)
        return memory


def _kinds(rows: Rows) -> tuple[Mask, Mask]:
    """The equalities, and the variables that have bounds or may get them from a call."""
    return rows.bounds.row_lower == rows.bounds.row_upper, rows.is_bounded
