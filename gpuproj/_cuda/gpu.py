"""One GPU, with what all calls on it share: kernels, streams, graphs and uploaded problems."""

import functools
import importlib
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuproj._cuda import sources
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.structs import Struct

MOST_THREADS = 256  # as in kernels/cuda/reduce.cuh
STATIC_SHARED_BYTES = 1024  # for the resident kernel's own variables
KEPT_GRAPHS = 32
# A launch does at most this many multiply-adds: an estimate for a tenth of a second. With fewer
# blocks than fill a GPU, it takes no less time.
LAUNCH_WORK, FILLING_BLOCKS = 2e10, 128

Kept = TypeVar("Kept")


class Launch(NamedTuple):
    source: str
    function: str
    grid: tuple[int, ...]
    threads: int
    arguments: tuple[Any, ...]  # structs, device arrays, and Python's numbers for int and double
    real: str = "double"
    shared_bytes: int = 0


class Streams(NamedTuple):
    upload: Any
    compute: Any
    download: Any


class Gpu:
    def __init__(self, cupy: Any, number: int) -> None:
        self.cupy, self.number = cupy, number
        self.attributes = cupy.cuda.Device(number).attributes
        self.shared_bytes = self.attributes["MaxSharedMemoryPerBlockOptin"] - STATIC_SHARED_BYTES
        self.empty_pinned = importlib.import_module("cupyx").empty_pinned
        self._modules: dict[tuple[str, str], Any] = {}
        self._kernels: dict[tuple[str, str, str], Any] = {}
        self._graphs: dict[object, Any] = {}
        self._kept = weakref.WeakKeyDictionary[object, dict[object, Any]]()
        self._lock = threading.RLock()

    def current(self) -> Any:
        """A context in which this is the thread's device. Every other method needs it."""
        return self.cupy.cuda.Device(self.number)

    @property
    def has_compiled(self) -> bool:
        return bool(self._kernels)

    @functools.cached_property
    def streams(self) -> Streams:
        """They last, since CuPy's pool starts afresh for each new stream."""
        return Streams(*(self.cupy.cuda.Stream(non_blocking=True) for _ in Streams._fields))

    def kept(self, owner: object, make: Callable[..., Kept], *arguments: Any) -> Kept:
        """`make(self, *arguments)`, made once and kept while `owner` lives."""
        found = self._kept.setdefault(owner, {})
        return found[make] if make in found else found.setdefault(make, make(self, *arguments))

    def upload(self, array: Any, dtype: Any = None) -> Any:
        """For set-up. It waits, since later calls may come on any stream."""
        with np.errstate(over="ignore"):  # float32 only opens, and may be useless
            return self.cupy.asarray(np.ascontiguousarray(array, dtype), blocking=True)

    def download(self, array: Any) -> Any:
        """It waits for all work on the current stream."""
        staged, stream = self.empty_pinned(array.shape, array.dtype), self.stream()
        if staged.size:
            array.get(stream=stream, out=staged, blocking=False)
        stream.synchronize()
        return staged

    def stream(self) -> Any:
        return self.cupy.cuda.get_current_stream()

    def launch(
        self, source: str, function: str, blocks: int, threads: int, *arguments: Any
    ) -> None:
        self.run(Launch(source, function, (blocks,), threads, arguments))

    def run(self, launch: Launch) -> None:
        if all(launch.grid):
            arguments = tuple(map(_by_value, launch.arguments))
            kernel = self._kernel(launch)
            kernel(launch.grid, (launch.threads,), arguments, shared_mem=launch.shared_bytes)

    def graph_of(self, launches: Sequence[Launch], repeats: int) -> Any:
        """Launches on structs alone, as a CUDA graph. A call with the same addresses reuses it."""
        key = (
            repeats,
            *(
                (
                    each.function,
                    each.real,
                    each.grid,
                    *(part.packed.item() for part in each.arguments),
                )
                for each in launches
            ),
        )
        with self._lock:
            graph = self._graphs.pop(key, None) or self._capture(list(launches) * repeats)
            self._graphs[key] = graph
            if len(self._graphs) > KEPT_GRAPHS:
                del self._graphs[next(iter(self._graphs))]
            return graph

    def _capture(self, launches: Sequence[Launch]) -> Any:
        for launch in launches:
            self._kernel(launch)  # a module cannot load during a capture
        with self._capture_stream as stream:
            stream.begin_capture()
            try:
                for launch in launches:
                    self.run(launch)
            finally:
                graph = stream.end_capture()
        return graph

    @functools.cached_property
    def _capture_stream(self) -> Any:
        return self.cupy.cuda.Stream(non_blocking=True)

    def _kernel(self, launch: Launch) -> Any:
        source, real, function = key = launch.source, launch.real, launch.function
        if key not in self._kernels:
            with self._lock:
                if (source, real) not in self._modules:
                    code, options = sources.source_of(source), sources.options_for(real)
                    self._modules[source, real] = self.cupy.RawModule(code=code, options=options)
                kernel = self._modules[source, real].get_function(function)
                if launch.shared_bytes:
                    kernel.max_dynamic_shared_size_bytes = self.shared_bytes
                self._kernels[key] = kernel
        return self._kernels[key]


@functools.cache
def gpu_numbered(cupy: Any, number: int) -> Gpu:
    return Gpu(cupy, number)


def threads_for(lines: int) -> int:
    """Of a block that takes one point: about one for every two lines."""
    return min(max(-(-lines // (2 * WARP)), 1) * WARP, MOST_THREADS)


def steps_a_launch(step_work: float, count: int) -> int:
    return max(1, int(LAUNCH_WORK / (step_work * max(count, FILLING_BLOCKS))))


def points_a_launch(point_work: float) -> int:
    return max(int(LAUNCH_WORK / point_work), FILLING_BLOCKS)


def _by_value(argument: Any) -> Any:
    if isinstance(argument, Struct):
        return argument.packed
    if isinstance(argument, int):
        return np.int32(argument)
    return np.float64(argument) if isinstance(argument, float) else argument
