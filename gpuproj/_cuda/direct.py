"""The kernels that need no presolve and no rounds: for disjoint rows, and for a few variables."""

from collections.abc import Iterator

from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._cuda import tiny
from gpuproj._cuda.gpu import MOST_THREADS, threads_for
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.solver import Solver
from gpuproj._cuda.structs import Struct, vectors
from gpuproj._cuda.workspace import per_point_tables, workspace_for

ROW_PASSES = 20  # that a search for one multiplier may take
HELD = 8  # variables in a thread's registers, as in kernels/cuda/long_rows.cu
MOST_ROUGH_BYTES = 2**14  # of shared memory, for a dense matrix in kernels/cuda/rough_small.cu


def choose_direct(model: DeviceModel, batch: Batch, call: Call) -> Solver | None:
    solver = {"disjoint": Disjoint, "small": Small}.get(model.kernel or "")
    return solver(model, batch, call) if solver else None


class Direct(Solver):
    """A solver that takes one launch, with a row of scratch for each point."""

    def __init__(self, model: DeviceModel, batch: Batch, call: Call) -> None:
        super().__init__(model, call)
        self._points_a_block, self._threads = 1, WARP
        self._choose_kernel(per_point_tables(batch))
        self.point_bytes = 8 * self._width

    def _choose_kernel(self, tables: list[tuple[int, bool]]) -> None:
        self._kernel: tuple[str, str]
        self._shared_bytes: int
        self._width: int
        raise NotImplementedError

    def _open(self, given: Struct, results: Struct) -> tuple[bool, ...]:
        """Launch what comes before the kernel, and return the flags that tell it of that."""
        return ()

    def allocate(self, capacity: int) -> None:
        self._scratch = vectors(self.gpu.empty((capacity, self._width)))

    def solve(self, given: Struct, results: Struct) -> Iterator[None]:
        grid = -(-given.fields["count"] // self._points_a_block), self._threads
        structs = self.model.struct, given, self._scratch, results
        flags = not self.call.stop.requested(), self._shared_bytes > 0, *self._open(given, results)
        self.gpu.launch(*self._kernel, *grid, *structs, *flags, shared_bytes=self._shared_bytes)
        yield


class Disjoint(Direct):
    """The solver for boxes, simplices and knapsacks."""

    def _open(self, given: Struct, results: Struct) -> tuple[bool, ...]:
        model = self.model
        if self._kernel[1] != "block_a_row":
            return ()
        fits = model.rows_cover_variables and model.longest_row <= HELD * MOST_THREADS
        if opens := fits and not self.call.stop.requested():
            grid, structs = (given.fields["count"], self._threads), (model.struct, given, results)
            self.gpu.launch("long_rows", "solve_long_rows", *grid, *structs)
        return (opens,)

    def _choose_kernel(self, tables: list[tuple[int, bool]]) -> None:
        model, m, n = self.model, self.model.matrix.m, self.model.matrix.n
        if n <= WARP:
            function, self._points_a_block = "thread_a_point", WARP
        elif model.longest_row <= max(WARP, m):
            function, self._threads = "thread_a_row", model.matrix.threads
        else:
            function, self._threads = "block_a_row", threads_for(2 * -(-model.longest_row // HELD))
        self._kernel = "disjoint", function
        self._shared_bytes = workspace_for(0, tables, self._points_a_block).bytes
        self._width, self.point_work = n if m else 0, ROW_PASSES * n


class Small(Direct):
    """The dual active set method, with a warp for each point.

    It gets only what a search in float32 has left. In a large batch on a tiny polyhedron, a thread
    for each point comes before both.
    """

    def _open(self, given: Struct, results: Struct) -> tuple[bool, ...]:
        if self.call.stop.requested():
            return (False,)
        model, count = self.model, given.fields["count"]
        structs, m, n = (model.struct, given, results), model.matrix.m, model.matrix.n
        if follows := bool(model.tiny_variant and count >= tiny.FEWEST_POINTS):
            tiny.launch_tiny(self.gpu, "tiny", str(model.tiny_variant), count, *structs)
        cell = 4 if given.fields["entries"].fields["is_single"] else 12
        needed = cell * m * (n | 1) + 36 * m + 4 * (15 + 2 * n) * n
        if "metric" in model.terms or needed > MOST_ROUGH_BYTES:
            return (follows,)
        arguments = count, WARP, *structs, follows
        self.gpu.launch("rough_small", "solve_rough_small", *arguments, shared_bytes=needed)
        return (True,)

    def _choose_kernel(self, tables: list[tuple[int, bool]]) -> None:
        model, m, n = self.model, self.model.matrix.m, self.model.matrix.n
        method = (10 + (2 + ("metric" in model.terms)) * n) * n
        self._shared_bytes, self._width = workspace_for(
            2 * m + n + max(method, model.check_entries), tables
        )
        self._kernel = "small", "solve_small"
        self.point_work = 4 * n * (model.matrix.entries + m + 2 * n * n)
