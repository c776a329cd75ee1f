"""The driver of kernels/cuda/descent.cu. Only the projection between its kernels waits."""

from typing import Any

import numpy as np

from gpuproj._base.types import Mask
from gpuproj._call.batch import Batch
from gpuproj._call.descent import RUNNING, Rows, Slots
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.structs import Struct, table, vectors
from gpuproj._prepare.reduction import Model


class DeviceStepper:
    """The `Stepper` on a GPU. The host learns that a row has ended one step late."""

    def __init__(self, gpu: Gpu, model: Model, batch: Batch, rows: Rows, slots: Slots) -> None:
        self._gpu, self._model = gpu, gpu.kept(model, DeviceModel, model)
        count, empty = len(slots.rows), gpu.cupy.empty
        self._given = self._model.given(batch.parts(slice(0, batch.count)))
        self._endings, self._seen = empty(count, np.int32), gpu.empty_pinned(count, np.int32)
        self._copied = gpu.cupy.cuda.Event(block=True, disable_timing=True)
        tables = slots._asdict() | {"states": rows.states, "memory": rows.memory}
        tables["scratch"] = empty((count, self._model.matrix.partials))
        tables["metrics"] = None if slots.metrics is None else slots.metrics.reshape(count, -1)
        del tables["rows"]
        own = {name: vectors(each) for name, each in tables.items() if each is not None}
        self._struct = Struct(
            "Descent", rules=rows.rules, rows=slots.rows, endings=self._endings, **own
        )

    def review(self, values: Any, gradients: Any, hints: Any) -> bool:
        given = (
            table(self._gpu.cupy, each) or Struct("Table") for each in (values, gradients, hints)
        )
        self._launch("review", *given)
        self._endings.get(stream=(stream := self._gpu.stream()), out=self._seen, blocking=False)
        stream.record(self._copied)
        return True  # to ask would cost a wait

    def advance(self, targets: Any, multipliers: Any, errors: Any, is_basic: Any) -> int:
        basic = Struct("Vectors") if is_basic is None else vectors(is_basic)
        self._launch("advance", vectors(targets), vectors(multipliers), errors, basic)
        return int(self.running().sum())

    def running(self) -> Mask:
        if not self._copied.done:  # only a method that does not project comes so early
            self._copied.synchronize()
        found: Mask = self._seen == RUNNING
        return found

    def _launch(self, function: str, *arguments: Any) -> None:
        grid = len(self._seen), self._model.matrix.threads
        self._gpu.launch(
            "descent", function, *grid, self._model.struct, self._given, self._struct, *arguments
        )
