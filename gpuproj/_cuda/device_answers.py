"""Results that live on the device, for a batch that does."""

from typing import Any

import numpy as np

from gpuproj._base.types import Selection
from gpuproj._call.answers import COUNTERS, Answers
from gpuproj._call.batch import Batch


class DeviceAnswers(Answers):
    """x, the multipliers and the errors are CuPy arrays. The rest is on the host."""

    def __init__(self, cupy: Any, device: int, batch: Batch) -> None:
        self.xp, self._device, count = cupy, device, batch.count
        on_device = [((count, batch.n), batch.dtype), ((count, batch.m), float), (count, float)]
        x, multipliers, error = (cupy.empty(shape, dtype) for shape, dtype in on_device)
        status, stages = np.zeros((2, count), np.int8)
        super().__init__(
            x, multipliers, error, status, stages, np.zeros((count, COUNTERS), np.int32)
        )

    def window(self, where: Selection) -> None:
        return None

    def _put_values(self, where: Selection, *values: Any) -> None:
        # The finisher's threads call this, and each has its own current device and stream.
        cuda = self.xp.cuda
        with cuda.Device(self._device), cuda.Stream(non_blocking=True) as stream:
            at = self.xp.asarray(where)
            for array, part in zip((self.x, self.multipliers, self.error), values, strict=True):
                array[at] = self.xp.asarray(part)
            stream.synchronize()
