"""The kernels that need no presolve and no rounds: for disjoint rows, and for a few variables."""

from collections.abc import Iterator

import numpy as np

from gpuproj._call.call import Call
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.solver import Solver
from gpuproj._cuda.structs import Struct, vectors

POINTS_A_BLOCK = 64  # where each has a thread
MOST_SMALL_VARIABLES, MOST_WITH_OWN_MATRICES, MOST_SMALL_ENTRIES = 16, 24, 4096
ROW_PASSES = 20  # that a search for one multiplier may take


def choose_direct(model: DeviceModel, call: Call) -> Solver | None:
    if "penalty" in model.own and model.matrix.m:
        return None
    has_metric, matrix = "metric" in model.own, model.matrix
    if model.is_disjoint and not has_metric:
        return Disjoint(model, call)
    most = MOST_WITH_OWN_MATRICES if model.has_own_matrices or has_metric else MOST_SMALL_VARIABLES
    is_small = matrix.n <= most and matrix.m + matrix.entries <= MOST_SMALL_ENTRIES
    return Small(model, call) if is_small else None


class Disjoint(Solver):
    """Boxes, simplices and knapsacks."""

    def __init__(self, model: DeviceModel, call: Call) -> None:
        super().__init__(model, call)
        self._width = model.matrix.n if model.matrix.m else 0
        self.point_bytes, self.point_work = 8 * self._width, ROW_PASSES * model.matrix.n

    def allocate(self, capacity: int) -> None:
        self._scratch = vectors(self.gpu.cupy.empty((capacity, self._width)))

    def solve(self, given: Struct, results: Struct) -> Iterator[None]:
        model, rest = self.model, (self._scratch, results, not self.call.stop.requested())
        if model.matrix.n <= WARP:
            grid = -(-given.fields["count"] // POINTS_A_BLOCK), POINTS_A_BLOCK
            self.gpu.launch("disjoint", "thread_a_point", *grid, model.struct, given, *rest)
        else:
            function = (
                "thread_a_row" if model.longest_row <= max(WARP, model.matrix.m) else "block_a_row"
            )
            model.by_point("disjoint", function, given, *rest)
        yield


class Small(Solver):
    """The dual active set method, with a thread for each point."""

    def __init__(self, model: DeviceModel, call: Call) -> None:
        super().__init__(model, call)
        matrix, m, n = model.matrix, model.matrix.m, model.matrix.n
        self._width = max(m + (10 + (2 + ("metric" in model.own)) * n) * n, model.check_entries)
        self.point_bytes = 8 * (self._width + n + 1)
        self.point_work = 4 * n * (matrix.entries + m + 2 * n * n)

    def allocate(self, capacity: int) -> None:
        empty = self.gpu.cupy.empty
        self._points = Struct(
            "Points",
            scratch=vectors(empty((-(-capacity // WARP) * WARP, self._width))),
            candidates=vectors(empty((capacity, self.model.matrix.n))),
            progress=empty(capacity, np.int32),
        )

    def solve(self, given: Struct, results: Struct) -> Iterator[None]:
        grid = -(-given.fields["count"] // POINTS_A_BLOCK), POINTS_A_BLOCK
        arguments = self.model.struct, given, self._points, results, not self.call.stop.requested()
        self.gpu.launch("small", "solve_small", *grid, *arguments)
        self.model.by_point("answers", "certify", given, self._points, results)
        yield
