"""A call's launches, recorded once for its kind and replayed on each call's own addresses."""

import math
import threading
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuproj._cuda.callers import SCRATCH, Caller
from gpuproj._cuda.gpu import Gpu, Launch, by_value
from gpuproj._cuda.layouts import Layout, aligned
from gpuproj._cuda.structs import Struct, pointer_places

_TAG_BIT = 57  # no address reaches it, so the bits from there on can number an array
MOST_SCRATCH = 2**30


@dataclass(frozen=True)
class Place:
    """A contiguous array whose address a later call gives. It has what a `Struct` reads of one."""

    ptr: int
    shape: tuple[int, ...] = ()
    dtype: Any = None

    @property
    def data(self) -> "Place":
        return self

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> tuple[int, ...]:
        steps = Layout.in_rows(self.shape, self.dtype).strides
        return tuple(self.dtype.itemsize * step for step in steps)

    def moved(self, distance: int) -> "Place":
        return replace(self, ptr=self.ptr + distance)

    def __getitem__(self, rows: slice) -> "Place":
        shape = rows.stop - rows.start, *self.shape[1:]
        return Place(self.ptr + rows.start * self.strides[0], shape, self.dtype)


class Recorder:
    """Collects launches. While a GPU has one, it allocates from this scratch and runs nothing."""

    def __init__(self) -> None:
        self.launches: list[Launch] = []
        self.names, self.outputs = [SCRATCH], dict[str, tuple[tuple[int, ...], str]]()
        self.taken = self.scratch_bytes = 0  # to lower the first is to use that scratch again

    def input(self, name: str) -> Place:
        if name not in self.names:
            self.names.append(name)
        return Place(self.names.index(name) + 1 << _TAG_BIT)

    def output(
        self, name: str, leading: tuple[int, ...], ending: tuple[int, ...], dtype: Any
    ) -> Place:
        """Declare an output that each call allocates. Its place has the leading axes as one."""
        self.outputs[name] = (*leading, *ending), np.dtype(dtype).char
        return Place(self.input(name).ptr, (math.prod(leading), *ending), np.dtype(dtype))

    def empty(self, shape: int | tuple[int, ...], dtype: Any) -> Place:
        shape = (shape,) if isinstance(shape, int) else shape
        place = Place(self.input(SCRATCH).ptr + self.taken, shape, np.dtype(dtype))
        self.taken += aligned(place.size * place.dtype.itemsize)
        self.scratch_bytes = max(self.scratch_bytes, self.taken)
        return place


class Recording:
    """The launches that `record` makes for chunks of `capacity` points, ready for replay."""

    def __init__(self, gpu: Gpu, record: Callable[[Recorder, int], None], capacity: int) -> None:
        gpu.call.recorder = recorder = Recorder()
        try:
            record(recorder, capacity)
        finally:
            gpu.call.recorder = None
        # The launches keep alive the tables that they point to.
        self.capacity, self.launches, self._names = capacity, recorder.launches, recorder.names
        self.outputs, self.scratch_bytes = recorder.outputs, recorder.scratch_bytes
        structs = [a for each in self.launches for a in each.arguments if isinstance(a, Struct)]
        self._bytes = np.zeros(sum(aligned(each.packed.itemsize) for each in structs), np.uint8)
        self._words, self._lock = self._bytes.view(np.uint64), threading.Lock()
        pointers, end = list[int](), 0

        def pack(argument: Any) -> Any:
            nonlocal end
            if not isinstance(argument, Struct):
                return by_value(argument)
            first, size = end, argument.packed.itemsize
            end += aligned(size)
            pointers.extend((first + offset) // 8 for offset in pointer_places(argument.kind))
            (view := self._bytes[first : first + size].view(f"V{size}"))[:] = by_value(argument)
            return view

        self._steps = [
            (gpu.kernel(each), each, (each.threads,), tuple(map(pack, each.arguments)))
            for each in self.launches
        ]
        self._pointers = np.array([k for k in pointers if int(self._words[k]) >> _TAG_BIT], np.intp)
        tags, self._offsets = np.divmod(self._words[self._pointers], np.uint64(1 << _TAG_BIT))
        self._arrays = tags.astype(int) - 1

    def replay(self, addresses: Mapping[str, int]) -> None:
        bases = np.array([addresses[name] for name in self._names], np.uint64)
        with self._lock:  # a launch copies its arguments
            self._words[self._pointers] = bases[self._arrays] + self._offsets
            for kernel, launch, block, arguments in self._steps:
                kernel(launch.grid, block, arguments, shared_mem=launch.shared_bytes)


class LaunchPlan:
    """The launches of one kind of call. Its chunks shrink if the scratch cannot be had."""

    def __init__(
        self, gpu: Gpu, record: Callable[[Recorder, int], None], wanted: int, point_bytes: int
    ) -> None:
        self._gpu, self._record = gpu, record
        capacity = max(1, min(wanted, MOST_SCRATCH // max(point_bytes, 1)))
        self.recording = Recording(gpu, record, capacity)

    def bytes_beside(self, given: Collection[str]) -> int:
        """Count the bytes of the scratch, and of the outputs that are not among those `given`."""
        return self.recording.scratch_bytes + sum(
            aligned(math.prod(shape) * np.dtype(dtype).itemsize)
            for name, (shape, dtype) in self.recording.outputs.items()
            if name not in given
        )

    def run(self, caller: Caller, addresses: dict[str, int]) -> dict[str, Any]:
        """Queue the launches on the arrays at `addresses`, and return the outputs."""
        gpu, recording, found = self._gpu, self.recording, {}
        for name, (shape, dtype) in recording.outputs.items():
            found[name], addresses[name] = caller.allocate(name, shape, dtype)
        while True:
            try:
                shape = (recording.scratch_bytes,)
                # The library hands freed memory only to later work on this stream.
                _scratch, addresses[SCRATCH] = caller.allocate(SCRATCH, shape, "B")
                break
            except MemoryError:
                if recording.capacity == 1:
                    raise
                self.recording = recording = Recording(gpu, self._record, recording.capacity // 2)
        gpu.call.is_pending = True
        gpu.hold(recording).replay(addresses)
        return found
