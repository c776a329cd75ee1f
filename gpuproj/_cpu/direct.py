"""The kernels that need no set-up: each takes a point from the caller's arrays to the result."""

from typing import NamedTuple

import numpy as np

from gpuproj._base.enums import IntEnum
from gpuproj._call.stats import Stage
from gpuproj._cpu.routes import costs
from gpuproj._prepare.reduction import Model


class Kernel(IntEnum):
    BOX = 0
    DISJOINT_ROWS = 1
    ISOTONIC = 2
    SMALL = 3
    SHORT_ROWS = 4  # disjoint rows, with a point to a lane


class Direct(NamedTuple):
    kernel: Kernel
    stage: Stage
    most_points: float = np.inf  # beyond which a route repays its set-up
    takes_own_bounds: bool = True
    fewest_points: int = 0  # below which a route is quicker, once it is set up

    @property
    def name(self) -> str:
        return self.stage.name.lower()


def choose_direct(model: Model) -> Direct | None:
    matrix = model.matrix
    if "penalty" in model.own and matrix.m:
        return None
    if "metric" in model.own:
        return Direct(Kernel.SMALL, Stage.SMALL) if matrix.n <= costs.MOST_SMALL_VARIABLES else None
    if not matrix.m:
        return Direct(Kernel.BOX, Stage.BOX)
    if not model.is_pattern:
        if len(matrix.values) <= matrix.n and matrix.column_counts.max() <= 1:
            is_short = matrix.n <= min(costs.SHORT_ROW * matrix.m, costs.MOST_TILE_VARIABLES)
            return Direct(
                Kernel.SHORT_ROWS if is_short else Kernel.DISJOINT_ROWS, Stage.DISJOINT_ROWS
            )
        if model.weights is None and not model.own and _is_isotonic(model):
            return Direct(Kernel.ISOTONIC, Stage.CHAINS, takes_own_bounds=False)
    sizes = matrix.m, matrix.n, len(matrix.values)
    equalities = int(np.count_nonzero(model.bounds.row_lower == model.bounds.row_upper))
    shared_equalities = 0 if model.has_own_matrices else equalities
    if (most_points := costs.most_small_points(*sizes, shared_equalities, model.is_pattern)) < 1:
        return None
    is_costly = costs.small_tile_work(*sizes) > costs.SMALL_FOR_LONE_POINTS and not model.is_pattern
    return Direct(Kernel.SMALL, Stage.SMALL, most_points, fewest_points=3 * is_costly)


def _is_isotonic(model: Model) -> bool:
    """Whether row i is c (x[i + 1] - x[i]), with a bound of zero on one side, in a common box."""
    matrix, (row_lower, row_upper, *_) = model.matrix, model.bounds
    return bool(
        matrix.takes_differences()
        and (row_lower[0], row_upper[0]) in ((0, np.inf), (-np.inf, 0))
        and (matrix.values[1::2] == matrix.values[1]).all()
        and all((side == side[0]).all() for side in model.bounds)
    )
