"""One GPU, with what all calls on it share: kernels, streams, graphs and uploaded problems."""

import contextlib
import functools
import importlib
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuproj._base.lazy import cached_property
from gpuproj._base.recent import Recent
from gpuproj._cuda import sources
from gpuproj._cuda.lines import WARP
from gpuproj._cuda.structs import Struct

MOST_THREADS = 256  # as in kernels/cuda/reduce.cuh
STATIC_SHARED_BYTES = 1024  # for the resident kernel's own variables
MOST_SHARED_BYTES = 44 * 1024  # of shared memory, that a kernel gets without opting in to more
KEPT_GRAPHS, KEPT_CONSTANTS, KEPT_PLANS = 32, 256, 64
# A launch does at most this many multiply-adds: an estimate for a tenth of a second. With fewer
# blocks than fill a GPU, it takes no less time.
LAUNCH_WORK, FILLING_BLOCKS = 2e10, 128

AFTER_A_FORK = (
    "CUDA cannot be used in a process that was forked after it had started. Start the process "
    "with multiprocessing's 'spawn' method, or use device='cpu'"
)

Kept = TypeVar("Kept")


class CaptureError(RuntimeError):
    """A call needs what no CUDA graph can record."""


class PerThread(threading.local):
    """What the call in progress asks of a GPU."""

    waits = True
    is_capturing = False
    is_pending = False  # whether work may be queued that nothing has waited for
    held: list[object] | None = None  # what must outlive that work
    recorder: Any = None  # it takes allocations and launches in the GPU's place


class Launch(NamedTuple):
    source: str
    function: str
    grid: tuple[int, ...]
    threads: int
    arguments: tuple[Any, ...]  # structs, device arrays, and Python's numbers for int and double
    variant: str = "double"  # see `sources.options_for`
    shared_bytes: int = 0


class Streams(NamedTuple):
    upload: Any
    compute: Any
    download: Any


class OnStream:
    """A context in which a stream is the current one.

    CuPy's own `with stream:` forgets, in 14.0 to 14.2, a stream that the user has set by `use()`.
    """

    def __init__(self, gpu: "Gpu", stream: Any) -> None:
        self._gpu, self._stream = gpu, stream

    def __enter__(self) -> Any:
        self._earlier = self._gpu.stream()
        self._stream.use()
        return self._stream

    def __exit__(self, *_: object) -> None:
        self._earlier.use()


class Gpu:
    def __init__(self, cupy: Any, number: int) -> None:
        self.cupy, self.number = cupy, number
        self.attributes = cupy.cuda.Device(number).attributes
        self.shared_bytes = self.attributes["MaxSharedMemoryPerBlockOptin"] - STATIC_SHARED_BYTES
        self.empty_pinned = importlib.import_module("cupyx").empty_pinned
        self._modules: dict[tuple[str, str], Any] = {}
        self._kernels: dict[tuple[str, str, str, bool], Any] = {}
        self._constants, self._graphs = Recent(KEPT_CONSTANTS), Recent(KEPT_GRAPHS)
        self._kept = weakref.WeakKeyDictionary[object, dict[object, Any]]()
        self._lock, self._process, self.call = threading.RLock(), os.getpid(), PerThread()

    @property
    def is_inherited(self) -> bool:
        return self._process != os.getpid()

    def require_own_process(self) -> None:
        if self.is_inherited:
            raise RuntimeError(AFTER_A_FORK)

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """Return a context in which this is the thread's device. Every other method needs it."""
        earlier = self.enter()
        try:
            yield
        except BaseException as error:
            self.leave(earlier, error)
            raise
        self.leave(earlier, None)

    def enter(self) -> int | None:
        """Returns the device to go back to, if any."""
        self.require_own_process()
        cuda = self.cupy.cuda
        if (earlier := cuda.runtime.getDevice()) == self.number:
            return None
        # A new thread only seems to be on GPU 0. To go back there would make a context on it.
        is_main = threading.current_thread() is threading.main_thread()
        goes_back = is_main or cuda.driver.ctxGetCurrent()
        cuda.runtime.setDevice(self.number)
        return int(earlier) if goes_back else None

    def would_wake_another(self) -> bool:
        """Tell whether `leave` would make a context on a GPU that this thread has never used."""
        cuda = self.cupy.cuda
        is_main = threading.current_thread() is threading.main_thread()
        is_elsewhere = is_main and cuda.runtime.getDevice() != self.number
        return bool(is_elsewhere and not cuda.driver.ctxGetCurrent())

    def leave(self, earlier: int | None, error: BaseException | None) -> None:
        if earlier is not None:
            self.cupy.cuda.runtime.setDevice(earlier)
        if error and isinstance(error, self.cupy.cuda.memory.OutOfMemoryError):
            raise MemoryError(
                f"cuda:{self.number} is out of memory ({error}). Free some, project fewer points "
                "at a time, or use device='cpu'"
            ) from None

    @property
    def has_compiled(self) -> bool:
        return bool(self._kernels)

    @cached_property
    def streams(self) -> Streams:
        """The pipeline's streams.

        They last, since CuPy's pool starts afresh for each new stream.
        """
        return Streams(*(self.cupy.cuda.Stream(non_blocking=True) for _ in Streams._fields))

    def kept(self, owner: object, make: Callable[..., Kept], *arguments: Any) -> Kept:
        """Return `make(self, *arguments)`, made once and kept while `owner` lives."""
        found = self._kept.setdefault(owner, {})
        made = found[make] if make in found else found.setdefault(make, make(self, *arguments))
        return self.hold(made)

    def hold(self, value: Kept) -> Kept:
        """Keep a value alive until the work of this call has run."""
        if self.call.held is not None:
            self.call.held.append(value)
        return value

    def require_no_capture(self, need: str = "its set-up") -> None:
        if self.call.is_capturing:
            raise CaptureError(
                f"this call needs {need}, which a CUDA graph cannot record. Before the capture, "
                "run the same step once on the same projector or layer, with wait=False and all "
                "arrays on the GPU"
            )

    def upload(self, array: Any, dtype: Any = None) -> Any:
        """Copy an array of the set-up to the GPU, and wait: later calls may come on any stream."""
        self.require_no_capture()
        own_pool = self.cupy.cuda.using_allocator(self.cupy.get_default_memory_pool().malloc)
        with own_pool, np.errstate(over="ignore"):  # float32 only opens, and may be useless
            return self.cupy.asarray(np.ascontiguousarray(array, dtype), blocking=True)

    def constant(self, array: Any) -> Any:
        """Upload, once, a host array that many calls bring. Nothing may write to the copy."""
        key = array.dtype, array.shape, array.tobytes()
        found = self._constants.get(key, lambda: self.upload(array))
        return self.hold(found).reshape(array.shape)

    def download(self, array: Any) -> Any:
        """Copy an array to the host, after all work on the current stream."""
        self.require_no_capture("a result on the host")
        staged, stream = self.empty_pinned(array.shape, array.dtype), self.stream()
        if staged.size:
            array.get(stream=stream, out=staged, blocking=False)
        stream.synchronize()
        self.call.is_pending = False
        return staged

    def empty(self, shape: int | tuple[int, ...], dtype: Any = np.float64) -> Any:
        return (self.call.recorder or self.cupy).empty(shape, dtype)

    def stream(self) -> Any:
        return self.cupy.cuda.get_current_stream()

    def launch(
        self,
        source: str,
        function: str,
        blocks: int,
        threads: int,
        *arguments: Any,
        shared_bytes: int = 0,
    ) -> None:
        """Launch a kernel, or record the launch. `shared_bytes` is a block's shared memory."""
        self.run(Launch(source, function, (blocks,), threads, arguments, shared_bytes=shared_bytes))

    def run(self, launch: Launch) -> None:
        if not all(launch.grid):
            return
        if self.call.recorder:
            return self.call.recorder.launches.append(launch)
        arguments, kernel = tuple(map(by_value, launch.arguments)), self.kernel(launch)
        kernel(launch.grid, (launch.threads,), arguments, shared_mem=launch.shared_bytes)

    def graph_of(self, launches: Sequence[Launch], repeats: int) -> Any:
        """Capture launches on structs as a CUDA graph, for all calls with those addresses."""
        key = (
            repeats,
            *(
                (
                    each.function,
                    each.variant,
                    each.grid,
                    *(part.packed.item() for part in each.arguments),
                )
                for each in launches
            ),
        )
        with self._lock:
            return self._graphs.get(key, lambda: self._capture(list(launches) * repeats))

    def _capture(self, launches: Sequence[Launch]) -> Any:
        for launch in launches:
            self.kernel(launch)  # a module cannot load during a capture
        with OnStream(self, self._capture_stream) as stream:
            stream.begin_capture()
            try:
                for launch in launches:
                    self.run(launch)
            finally:
                graph = stream.end_capture()
        return graph

    @cached_property
    def _capture_stream(self) -> Any:
        return self.cupy.cuda.Stream(non_blocking=True)

    def kernel(self, launch: Launch) -> Any:
        opts_in = launch.shared_bytes > MOST_SHARED_BYTES
        source, variant, function, _ = key = launch.source, launch.variant, launch.function, opts_in
        if key not in self._kernels:
            with self._lock:
                if (source, variant) not in self._modules:
                    self.require_no_capture("a kernel to be compiled")
                    code, options = sources.source_of(source), sources.options_for(variant)
                    self._modules[source, variant] = self.cupy.RawModule(code=code, options=options)
                kernel = self._modules[source, variant].get_function(function)
                if opts_in:
                    kernel.max_dynamic_shared_size_bytes = self.shared_bytes
                self._kernels[key] = kernel
        return self._kernels[key]


@functools.cache
def gpu_numbered(cupy: Any, number: int) -> Gpu:
    return Gpu(cupy, number)


def constant(xp: Any, array: Any) -> Any:
    """Convert to `xp` an array that may be on the host and is the same in every call."""
    if xp is np or not isinstance(array, np.ndarray):
        return array
    return gpu_numbered(xp, xp.cuda.runtime.getDevice()).constant(array)


def threads_for(lines: int) -> int:
    """Size a block that takes one point: about one thread for every two rows or columns."""
    return min(max(-(-lines // (2 * WARP)), 1) * WARP, MOST_THREADS)


def steps_a_launch(step_work: float, count: int) -> int:
    return max(1, int(LAUNCH_WORK / (step_work * max(count, FILLING_BLOCKS))))


def points_a_launch(point_work: float) -> int:
    return max(int(LAUNCH_WORK / point_work), FILLING_BLOCKS)


def by_value(argument: Any) -> Any:
    if isinstance(argument, Struct):
        # CuPy takes 20 times as long over an array with named fields.
        return argument.packed.view(f"V{argument.packed.itemsize}")
    if isinstance(argument, int):
        return np.int32(argument)
    return np.float64(argument) if isinstance(argument, float) else argument
