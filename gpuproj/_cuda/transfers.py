"""How a chunk's data reaches the kernels and how its answers leave, for host and device batches.

Each has two sets of buffers, and chunk k uses set k % 2.
"""

from typing import Any

import numpy as np

from gpuproj._base.types import Floats, Indices
from gpuproj._call.answers import Answers, round_within
from gpuproj._call.batch import Batch, Chunk
from gpuproj._cuda.problem import DeviceProblem
from gpuproj._cuda.solver import Outputs
from gpuproj._model.bounds import Bounds, with_infinities


class Transfers:
    """The part that does not depend on where the batch is."""

    def __init__(
        self,
        problem: DeviceProblem,
        pinned_empty: Any,
        batch: Batch,
        answers: Answers,
        capacity: int,
    ) -> None:
        self._cupy, self._batch, self._answers = problem.cupy, batch, answers
        self._default_bounds = problem.bounds
        is_bound = Bounds._fields.__contains__
        shared = [name for name in batch.given if is_bound(name) and batch.is_shared(name)]
        self._shared = {name: self._to_device(batch.shared(name)) for name in shared}
        self._names = [name for name in batch.given if name not in shared]
        self.outputs = [
            Outputs.allocate(self._cupy.empty, capacity, batch.m, batch.n) for _ in range(2)
        ]
        self._allocate(pinned_empty, capacity)

    @staticmethod
    def bytes_per_point(batch: Batch) -> int:
        """Both sets of buffers, and as much again for conversions."""
        return 32 * (sum(map(batch.width, batch.given)) + batch.m + batch.n + 2)

    def _to_device(self, array: Any) -> Any:
        return self._cupy.ascontiguousarray(self._cupy.asarray(array), np.float64)

    def _allocate(self, pinned_empty: Any, capacity: int) -> None:
        raise NotImplementedError

    def send(self, turn: int, where: slice, stream: Any) -> dict[str, Any]:
        """Queue on `stream` what the chunk's inputs need, and return them."""
        raise NotImplementedError

    def fetch(self, turn: int, where: slice, given: dict[str, Any], stream: Any) -> None:
        """Queue on `stream` the copies of the chunk's answers."""
        raise NotImplementedError

    def collect(self, turn: int, where: slice) -> tuple[Any, Any, Floats]:
        """Once those copies are done: the statuses, steps and errors, on the host."""
        raise NotImplementedError

    def unfinished(self, turn: int, where: slice, points: Indices) -> Chunk:
        """Those points of the chunk, on the host, with their multipliers as the start."""
        raise NotImplementedError


class HostTransfers(Transfers):
    """Through pinned memory, without which a copy cannot overlap with a kernel."""

    def _allocate(self, pinned_empty: Any, capacity: int) -> None:
        batch = self._batch

        def inputs(empty: Any) -> dict[str, Any]:
            return {name: empty((capacity, batch.width(name)), np.float64) for name in self._names}

        self._inputs = [inputs(self._cupy.empty) for _ in range(2)]
        self._staged_inputs = [inputs(pinned_empty) for _ in range(2)]
        self._staged = [
            Outputs.allocate(pinned_empty, capacity, batch.m, batch.n) for _ in range(2)
        ]

    def send(self, turn: int, where: slice, stream: Any) -> dict[str, Any]:
        count, given = where.stop - where.start, dict(self._shared)
        for name in self._names:
            staged = self._staged_inputs[turn][name][:count]
            staged[:] = self._batch.rows(name, where)
            given[name] = self._inputs[turn][name][:count]
            if staged.size:
                given[name].set(staged, stream=stream)
        return given

    def fetch(self, turn: int, where: slice, given: dict[str, Any], stream: Any) -> None:
        count = where.stop - where.start
        for array, staged in zip(self.outputs[turn], self._staged[turn], strict=True):
            if staged.size:
                array[:count].get(stream=stream, out=staged[:count], blocking=False)

    def collect(self, turn: int, where: slice) -> tuple[Any, Any, Floats]:
        answers = self._answers
        x, multipliers, error, status, steps = (
            a[: where.stop - where.start] for a in self._staged[turn]
        )
        if answers.x.dtype != np.float64:
            x = round_within(x, self._batch.bounds(where), np)
        answers.x[where], answers.multipliers[where], answers.error[where] = x, multipliers, error
        return status, steps, error

    def unfinished(self, turn: int, where: slice, points: Indices) -> Chunk:
        chunk = self._batch.chunk(where.start + points)
        chunk.start = self._staged[turn].multipliers[points]
        return chunk


class DeviceTransfers(Transfers):
    """The batch stays where it is. Only statuses, counts and unfinished points reach the host."""

    def _allocate(self, pinned_empty: Any, capacity: int) -> None:
        # x and the multipliers get no room here.
        self._staged = [Outputs.allocate(pinned_empty, capacity, 0, 0) for _ in range(2)]
        self._given: list[dict[str, Any]] = [{}, {}]
        self._host_shared: dict[str, Floats] = {}

    def send(self, turn: int, where: slice, stream: Any) -> dict[str, Any]:
        with stream:
            own = {name: self._to_device(self._batch.rows(name, where)) for name in self._names}
        self._given[turn] = own
        return own | self._shared

    def fetch(self, turn: int, where: slice, given: dict[str, Any], stream: Any) -> None:
        answers, count = self._answers, where.stop - where.start
        out = Outputs(*(array[:count] for array in self.outputs[turn]))
        with stream:
            x = out.x
            if answers.x.dtype != np.float64:
                bounds = Bounds(
                    *(given.get(name, self._default_bounds[name]) for name in Bounds._fields)
                )
                x = round_within(x, bounds, self._cupy)
            answers.x[where], answers.multipliers[where], answers.error[where] = x, *out[1:3]
        for array, staged in zip(out[2:], self._staged[turn][2:], strict=True):
            array.get(stream=stream, out=staged[:count], blocking=False)

    def collect(self, turn: int, where: slice) -> tuple[Any, Any, Floats]:
        error, status, steps = (
            array[: where.stop - where.start] for array in self._staged[turn][2:]
        )
        return status, steps, error

    def unfinished(self, turn: int, where: slice, points: Indices) -> Chunk:
        at = self._cupy.asarray(points)
        own = {
            name: array[at].get()
            for name, array in self._given[turn].items()
            if name != "warm_start"
        }
        if not self._host_shared:
            self._host_shared = {name: side.get() for name, side in self._shared.items()}
        y, bounds = own.pop("Y"), self._batch.default_bounds
        if sides := own | self._host_shared:
            bounds = bounds._replace(
                **{name: with_infinities(side) for name, side in sides.items()}
            )
        return Chunk(where.start + points, y, bounds, self.outputs[turn].multipliers[at].get())
