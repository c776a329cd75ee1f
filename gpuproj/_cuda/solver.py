"""What takes a chunk to certified answers on the current stream, and how large a chunk may be."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._cuda.gpu import Gpu, points_a_launch
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.structs import Struct, vectors

CHUNK_VALUES = 2**23  # enough to fill a GPU, and few enough that a pass over them ends soon
MOST_POINTS = 2**20  # a grid has at most 65,535 tiles
SURELY_FREE_BYTES = 2**26  # below this, a failed allocation is cheaper than asking first


class Solver:
    """One call's method, with its working memory."""

    point_bytes: int
    point_work: float  # what a launch cannot spread over several
    factorizes = False  # whether each step that a report counts is a factorization

    def __init__(self, model: DeviceModel, call: Call) -> None:
        self.gpu, self.model, self.call = model.gpu, model, call

    def allocate(self, capacity: int) -> None:
        raise NotImplementedError

    def solve(self, given: Struct, results: Struct) -> Iterator[None]:
        """Yields whenever the device has work queued, and the host would be free for other work."""
        raise NotImplementedError

    def solve_and_wait(self, given: Struct, results: Struct) -> Any:
        """Returns the reports, on the host."""
        for _ in self.solve(given, results):
            pass
        return self.gpu.download(results.fields["reports"])

    def fix_launches(self) -> None:
        """Make `solve` queue all that a point may need from here on, and never wait."""

    def is_brief(self, count: int) -> bool:
        """Tell whether the fixed launches also serve a caller who waits, and may press Ctrl-C."""
        return True

    def ample_points(self, batch: Batch) -> int:
        return min(CHUNK_VALUES // (batch.m + batch.n), points_a_launch(self.point_work))

    def chunk_in_place(self, batch: Batch) -> tuple[int, int]:
        """Return how many points of a device batch to take at once, and the bytes of each."""
        converting = 8 * sum(map(batch.width, batch.given))
        return min(batch.count, max(self.ample_points(batch), WARP)), self.point_bytes + converting


def fit_in_memory(gpu: Gpu, wanted: int, point_bytes: int, allocate: Callable[[int], None]) -> int:
    """Allocate for as many points as half of the free memory holds, and fewer if that fails."""
    cupy, capacity = gpu.cupy, max(1, min(wanted, MOST_POINTS))
    if capacity * point_bytes > SURELY_FREE_BYTES:
        free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
        # PyTorch's cache counts as taken, though it may serve.
        capacity = max(1, min(capacity, max(free // 2, SURELY_FREE_BYTES) // point_bytes))
    while True:
        try:
            allocate(capacity)
            return capacity
        except (MemoryError, cupy.cuda.runtime.CUDARuntimeError) as error:
            if not isinstance(error, MemoryError) and "MemoryAllocation" not in str(error):
                raise
        if capacity == 1:
            raise MemoryError(
                f"the GPU lacks the {point_bytes / 1e6:.3g} MB that one point needs; "
                "free some of its memory, or use device='cpu'"
            )
        with contextlib.suppress(MemoryError):
            allocate(0)  # lets go of what the failed try got
        cupy.get_default_memory_pool().free_all_blocks()
        capacity //= 2


def slices(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def with_scratch(
    gpu: Gpu, count: int, width: int, point_work: float
) -> Iterator[tuple[slice, Struct]]:
    """Yield the points of each launch, with `width` doubles of working memory for each."""
    memory: list[Struct] = []

    def allocate(capacity: int) -> None:
        memory[:] = [vectors(gpu.cupy.empty((capacity, width)))]

    wanted = min(count, points_a_launch(point_work))
    for where in slices(count, fit_in_memory(gpu, wanted, 8 * width, allocate)):
        if where.start and gpu.call.waits:
            gpu.stream().synchronize()  # so that Ctrl-C can act
        yield where, memory[0]
