"""The library that a call's arrays belong to. The call runs on its stream, and in its memory."""

import collections
import functools
import math
import sys
import threading
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuproj._base.arrays import converter_to, library_of
from gpuproj._cuda.gpu import Gpu, OnStream
from gpuproj._cuda.layouts import Layout, aligned

SCRATCH = "scratch"
LAYER_OUTPUTS = ("layer x", "layer multipliers", "statuses", "sides")  # what a layer returns
READABLE = "fdb"  # the dtypes that kernels read: the reals, and that of the sides

_in_graphs: dict[int, object] = {}  # a graph has their addresses, and may be replayed at any time


class CallMode(NamedTuple):
    """How a call behaves on a GPU."""

    waits: bool = True
    lends: bool = True  # see `TorchCaller`
    buffers: Mapping[str, Any] | None = None  # see `BufferCaller`


USUAL, WITHOUT_WAIT = CallMode(), CallMode(waits=False)


class Caller:
    """The context of a call on a GPU, with the streams and the memory of the caller's library.

    This class serves CuPy, and any library whose arrays it can read through DLPack.
    """

    def __init__(self, gpu: Gpu, waits: bool = True, like: Any = None) -> None:
        self.gpu, self.waits, self._like = gpu, waits, like

    def __enter__(self) -> "Caller":
        gpu, call = self.gpu, self.gpu.call
        self._earlier_device, self._contexts = gpu.enter(), list[Any]()
        self._outer = call.waits, call.is_capturing, call.held
        try:
            self.stream = self._enter_stream()
            self.is_capturing = bool(self.stream.ptr) and self.stream.is_capturing()
            if allocator := self._allocator():
                self._enter(gpu.cupy.cuda.using_allocator(allocator))
        except BaseException as error:
            self._restore(error)
            raise
        self.waits = self.waits and not self.is_capturing
        call.waits, call.is_capturing, call.held = self.waits, self.is_capturing, []
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        call, self._like = self.gpu.call, None  # a result keeps its caller, but not the points
        try:
            if self.is_capturing:
                _in_graphs.update((id(each), each) for each in call.held or ())
            elif call.is_pending or not self.waits:
                _in_flight(self.gpu).keep(self.stream, call.held)
        finally:
            self._restore(error)

    def _enter(self, context: Any) -> Any:
        """Enter a context until the call ends. An `ExitStack` would cost 5% of a training step."""
        context.__enter__()
        self._contexts.append(context)
        return context

    def _restore(self, error: BaseException | None) -> None:
        call = self.gpu.call
        call.waits, call.is_capturing, call.held = self._outer
        self._outer = True, False, None
        while self._contexts:
            self._contexts.pop().__exit__(None, None, None)
        self.gpu.leave(self._earlier_device, error)

    def _enter_stream(self) -> Any:
        return self.gpu.stream()

    def _allocator(self) -> Any:
        """Choose the call's allocator.

        CuPy's pool knows nothing of graphs, and would hand out their memory again.
        """
        if not self.is_capturing:
            return None
        usual = self.gpu.cupy.cuda.get_allocator()
        return lambda size: self.gpu.hold(usual(size))

    def describe(self, array: Any) -> tuple[int, Layout] | None:
        """Return an array's address and layout, if this GPU's kernels can read it as it is."""
        if not isinstance(array, self.gpu.cupy.ndarray) or array.dtype.char not in READABLE:
            return None
        return layout_of(array) if array.device.id == self.gpu.number else None

    def allocate(self, name: str, shape: tuple[int, ...], dtype: str) -> tuple[Any, int]:
        """Allocate an array of the caller's library or of CuPy, and return it with its address."""
        array = self.gpu.cupy.empty(shape, dtype)
        return array, array.data.ptr

    def as_cupy(self, array: Any) -> Any:
        """View an array that `allocate` made as a CuPy array, with no copy."""
        return array

    def adopt(self, name: str, array: Any) -> Any:
        """Convert a CuPy array, or one that `allocate` made, to the caller's library."""
        return array if self._like is None else converter_to(self._like)(array)

    def fetch(self, array: Any) -> Any:
        """Copy to the host an array that the call has queued work for, even after its return."""
        with caller_for(self.gpu, array) as now:
            self.gpu.require_no_capture("a status on the host")
            # A graph may be replayed on any stream.
            (self.gpu.cupy.cuda.Device() if self.is_capturing else self.stream).synchronize()
            return self.gpu.download(now.as_cupy(array))

    def keep(self, array: Any) -> Any:
        """Return a form of one of the call's arguments that a result can hold on to."""
        return array


class TorchCaller(Caller):
    """The `Caller` for PyTorch.

    Unless it `lends`, only what a layer returns is PyTorch's memory: the compiler's CUDA graphs
    refuse an operator that keeps any other tensor.
    """

    def __init__(self, gpu: Gpu, like: Any, waits: bool = True, lends: bool = True) -> None:
        super().__init__(gpu, waits)
        self._torch, self._device, self._lends = sys.modules["torch"], like.device, lends

    def _enter_stream(self) -> Any:
        handle = self._torch.cuda.current_stream(self._device).cuda_stream
        stream = external_stream(self.gpu, handle)
        self._enter(OnStream(self.gpu, stream))
        return stream

    def _allocator(self) -> Any:
        self._lends |= self.is_capturing
        return self._borrow if self._lends else None

    def _borrow(self, size: int) -> Any:
        cuda, (tensor, address) = self.gpu.cupy.cuda, self.allocate(SCRATCH, (size,), "B")
        return cuda.MemoryPointer(cuda.UnownedMemory(address, size, tensor, self.gpu.number), 0)

    def describe(self, array: Any) -> tuple[int, Layout] | None:
        if not isinstance(array, self._torch.Tensor):
            return super().describe(array)
        dtype = _torch_chars().get(array.dtype)
        is_plain = array.layout == self._torch.strided and not (array.is_neg() or array.is_cpu)
        if not (dtype and is_plain and array.get_device() == self.gpu.number):
            return None
        return array.data_ptr(), Layout(tuple(array.shape), array.stride(), dtype)

    def allocate(self, name: str, shape: tuple[int, ...], dtype: str) -> tuple[Any, int]:
        if not (self._lends or name in LAYER_OUTPUTS or name == SCRATCH):
            return super().allocate(name, shape, dtype)
        return self._empty(name, shape, dtype)

    def _empty(self, name: str, shape: tuple[int, ...], dtype: str) -> tuple[Any, int]:
        try:
            tensor = self._torch.empty(shape, dtype=_torch_dtype(dtype), device=self._device)
        except self._torch.OutOfMemoryError as error:
            if name != SCRATCH:
                raise
            raise MemoryError(f"cuda:{self.gpu.number} is out of memory: {error}") from None
        return tensor, tensor.data_ptr()

    def as_cupy(self, array: Any) -> Any:
        is_cupy = library_of(array) == "cupy"
        return array if is_cupy else view_of_tensor(self.gpu.cupy, array, self.gpu.number)

    def adopt(self, name: str, array: Any) -> Any:
        """Copy the array to a tensor, since PyTorch guards only memory that it has allocated."""
        if library_of(array) == "torch" or not (self._lends or name in LAYER_OUTPUTS):
            return array
        tensor, _ = self._empty(name, array.shape, array.dtype.char)
        self.gpu.cupy.copyto(self.as_cupy(tensor), array)
        return tensor

    def keep(self, array: Any) -> Any:
        return array if self._lends or not self.describe(array) else self.as_cupy(array).copy()


class BufferCaller(Caller):
    """The `Caller` for XLA, which allocates the outputs first. They are CuPy arrays, by name.

    Other arrays are cut from the one for the scratch. They must not outlive the call.
    """

    def __init__(self, gpu: Gpu, waits: bool, buffers: Mapping[str, Any]) -> None:
        super().__init__(gpu, waits)
        self._buffers, self._taken = buffers, 0

    def allocate(self, name: str, shape: tuple[int, ...], dtype: str) -> tuple[Any, int]:
        size, first = math.prod(shape) * np.dtype(dtype).itemsize, self._taken
        if name != SCRATCH and name in self._buffers:
            array = self._buffers[name]
        elif 0 < size <= self._buffers[SCRATCH].size - first:
            array = self._buffers[SCRATCH][first : first + size].view(dtype).reshape(shape)
            self._taken += aligned(size)
        else:
            return super().allocate(name, shape, dtype)
        return array, array.data.ptr


def caller_for(gpu: Gpu, array: Any, mode: CallMode = USUAL) -> Caller:
    if mode.buffers is not None:
        return BufferCaller(gpu, mode.waits, mode.buffers)
    if library_of(array) == "torch":
        return TorchCaller(gpu, array, mode.waits, mode.lends)
    return Caller(gpu, mode.waits, array)


def layout_of(array: Any) -> tuple[int, Layout]:
    """Return the address and the layout of a CuPy array."""
    size = array.dtype.itemsize
    strides = tuple([stride // size for stride in array.strides])
    return array.data.ptr, Layout(array.shape, strides, array.dtype.char)


def view_of_tensor(cupy: Any, tensor: Any, device: int) -> Any:
    """View a tensor as a CuPy array.

    Unlike DLPack this orders no streams, so it works during a capture.
    """
    dtype = np.dtype(str(tensor.dtype).removeprefix("torch."))
    shape, strides = tuple(tensor.shape), [step * dtype.itemsize for step in tensor.stride()]
    if not all(shape):
        return cupy.empty(shape, dtype)
    reach = sum((size - 1) * step for size, step in zip(shape, strides, strict=True))
    memory = cupy.cuda.UnownedMemory(tensor.data_ptr(), reach + dtype.itemsize, tensor, device)
    return cupy.ndarray(shape, dtype, cupy.cuda.MemoryPointer(memory, 0), strides)


@functools.lru_cache(256)
def external_stream(gpu: Gpu, handle: int) -> Any:
    streams = gpu.cupy.cuda.Stream
    if not handle:
        return streams.null
    return streams.from_external(types.SimpleNamespace(__cuda_stream__=lambda: (0, handle)))


@functools.cache
def _torch_dtype(char: str) -> Any:
    return getattr(sys.modules["torch"], np.dtype(char).name)


@functools.cache
def _torch_chars() -> dict[Any, str]:
    return {_torch_dtype(char): char for char in READABLE}


class _InFlight:
    """Keeps what queued work reads. CuPy would give freed tables to work on another stream."""

    def __init__(self, gpu: Gpu) -> None:
        self._gpu, self._lock = gpu, threading.Lock()
        self._queue = collections.deque[tuple[Any, object]]()
        self._spare_events: list[Any] = []

    def keep(self, stream: Any, held: object) -> None:
        with self._lock:
            while self._queue and self._queue[0][0].done:
                self._spare_events.append(self._queue.popleft()[0])
            if not self._spare_events:
                self._spare_events.append(
                    self._gpu.cupy.cuda.Event(block=True, disable_timing=True)
                )
            self._queue.append((stream.record(self._spare_events.pop()), held))


_in_flight = functools.cache(_InFlight)
