"""Which device a call runs on. The prices are estimates: none has been measured on a GPU."""

import functools
import sys
import warnings

import numpy as np

from gpuproj._call.batch import Batch
from gpuproj._call.result import Result
from gpuproj._call.status import Status
from gpuproj._cuda import runtime
from gpuproj._cuda.gpu import Gpu, gpu_numbered
from gpuproj._pipeline import self_check

STARTUP_SECONDS = 5.0  # to start CUDA and compile the kernels
CALL_SECONDS = 1e-3  # for a batch on the host, however small
BYTES_A_SECOND = 5e9  # through staging and the bus
CPU_WORK_A_SECOND = 1e9  # on one core
GPU_AS_CORES = 50
# A batch on a GPU goes straight to the CPU while earlier calls handed back more than this share.
MOST_HANDED_BACK = 0.8
FORGETTING = 0.99  # of that share, at each call on the CPU, so that the GPU gets another try


class _Startup:
    """CUDA starts once the process has lost, by doing without it, as much as starting costs."""

    lost_seconds = 0.0
    gpu: Gpu | None = None  # the last one used


class Choice:
    def __init__(self, device: str) -> None:
        self._device, self._handed_back = device, 0.0

    def gpu_for(self, holder: int | None) -> Gpu | None:
        """The GPU that has some arrays, if it may work on them."""
        return None if holder is None or self._device == "cpu" else self._usable(holder)

    def for_device_batch(self, holder: int) -> Gpu | None:
        is_futile = self._device == "auto" and self._handed_back > MOST_HANDED_BACK
        return None if is_futile else self.gpu_for(holder)

    def for_host_batch(self, batch: Batch, work_a_point: float, workers: int) -> Gpu | None:
        if self._device != "auto":
            return None if self._device == "cpu" else self._usable(None)
        if (saving := self._saving(batch, work_a_point, workers)) <= 0:
            return None
        last = _Startup.gpu
        if not (last and last.cupy is sys.modules.get("cupy") and last.has_compiled):
            _Startup.lost_seconds += saving
            if _Startup.lost_seconds < STARTUP_SECONDS:
                return None
            _Startup.lost_seconds = 0
        return self._usable(None)

    def stays_on_cpu(self, batch: Batch, work_a_point: float, workers: int) -> bool:
        """Whether later host batches like this one may skip the choice."""
        if self._device != "auto":
            return self._device == "cpu"
        return self._saving(batch, work_a_point, workers) <= 0 or not runtime.has_cupy()

    def _saving(self, batch: Batch, work_a_point: float, workers: int) -> float:
        on_one_core = batch.count * work_a_point / CPU_WORK_A_SECOND
        moved = batch.count * (2 * batch.n * batch.dtype.itemsize + 8 * batch.m)
        on_gpu = CALL_SECONDS + moved / BYTES_A_SECOND + on_one_core / GPU_AS_CORES
        return (1 - self._handed_back) * on_one_core / workers - on_gpu

    def learn(self, result: Result) -> None:
        if result.stats.device == "cpu":
            self._handed_back *= FORGETTING
        elif result.stats.route == "device":
            self._handed_back = 0
        else:
            is_valid = result.status != Status.INVALID_INPUT
            self._handed_back = float(np.mean(is_valid & (result.stats.stage != "device")))

    def _usable(self, holder: int | None) -> Gpu | None:
        number = int(self._device[5:]) if ":" in self._device else holder
        if holder not in (None, number):
            raise ValueError(f"Y is on cuda:{holder}, but device is {self._device!r}")
        try:
            cupy = runtime.load_cupy(number or 0)
        except RuntimeError:
            if self._device == "auto":
                return None
            raise
        gpu = gpu_numbered(cupy, cupy.cuda.runtime.getDevice() if number is None else number)
        if self._device == "auto" and not _is_trusted(gpu):
            return None
        _Startup.gpu = gpu
        return gpu


@functools.cache
def _is_trusted(gpu: Gpu) -> bool:
    if fault := self_check.fault_of(gpu):
        message = f"cuda:{gpu.number} failed its self-check, so gpuproj uses the CPU: {fault}"
        warnings.warn(message, RuntimeWarning, stacklevel=6)
    return fault is None
