"""A host batch's way to the device and back: through pinned memory, so that copies can overlap.

There are two sets of buffers, and chunk k uses set k % 2.
"""

from typing import Any

import numpy as np

from gpuproj._call.batch import Batch
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.model import Outputs


class Staging:
    def __init__(self, gpu: Gpu, batch: Batch) -> None:
        self._gpu, self._batch = gpu, batch
        self._own = [name for name in batch.given if name == "Y" or not batch.is_shared(name)]
        self.point_bytes = 16 * (sum(map(batch.width, self._own)) + batch.m + batch.n + 4)

    def allocate(self, capacity: int) -> None:
        batch, cupy = self._batch, self._gpu.cupy

        def inputs(empty: Any) -> dict[str, Any]:
            return {
                name: empty((capacity, batch.width(name)), self._dtype(name)) for name in self._own
            }

        def outputs(empty: Any) -> Outputs:
            return Outputs.allocate(empty, capacity, batch.m, batch.n, batch.dtype)

        self._shared = {
            name: cupy.asarray(np.ascontiguousarray(batch.shared(name), self._dtype(name)))
            for name in batch.given
            if name not in self._own
        }
        self._inputs = [inputs(cupy.empty) for _ in range(2)]
        self._staged_inputs = [inputs(self._gpu.empty_pinned) for _ in range(2)]
        self.outputs = [outputs(cupy.empty) for _ in range(2)]
        self.staged_outputs = [outputs(self._gpu.empty_pinned) for _ in range(2)]

    def send(self, turn: int, where: slice, stream: Any) -> dict[str, Any]:
        """Queue on `stream` the copies of a chunk's inputs, and return where they go."""
        count, parts = where.stop - where.start, dict(self._shared)
        for name in self._own:
            staged = self._staged_inputs[turn][name][:count]
            staged[:] = self._batch.rows(name, where)
            parts[name] = self._inputs[turn][name][:count]
            if staged.size:
                parts[name].set(staged, stream=stream)
        return parts

    def fetch(self, turn: int, count: int, stream: Any) -> None:
        """Queue on `stream` the copies of a chunk's answers."""
        for array, staged in zip(self.outputs[turn], self.staged_outputs[turn], strict=True):
            if staged is not None and staged.size:
                array[:count].get(stream=stream, out=staged[:count], blocking=False)

    def _dtype(self, name: str) -> Any:
        return np.float32 if self._batch.given[name].dtype.char == "f" else np.float64
