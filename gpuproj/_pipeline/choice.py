"""Which device a call runs on. The prices are estimates: none has been measured on a GPU."""

import functools
import sys
import warnings
from typing import NamedTuple

import numpy as np

from gpuproj._base.types import AnyArray
from gpuproj._call.batch import Batch
from gpuproj._call.result import Result
from gpuproj._call.status import Status
from gpuproj._cuda import runtime
from gpuproj._cuda.callers import caller_for
from gpuproj._cuda.gpu import FILLING_BLOCKS, Gpu, gpu_numbered
from gpuproj._cuda.kinds import ELIMINATED, GENERAL, may_eliminate
from gpuproj._pipeline import self_check
from gpuproj._prepare.reduction import Model

STARTUP_SECONDS = 5.0  # to start CUDA and compile the kernels
CALL_SECONDS = 1e-3  # for a batch on the host, however small
BYTES_A_SECOND = 5e9  # through staging and the bus
CPU_WORK_A_SECOND = 1e9  # on one core
# The cores that a full GPU is worth, estimated from the counts of each kind of kernel. One with
# slow float64 sets most of these. A block that factors for its point alone is worth the least.
GPU_AS_CORES = {"disjoint": 50, "small": 17, ELIMINATED: 15, GENERAL: 2}
# A batch on a GPU goes straight to the CPU while earlier calls handed back more than this share.
MOST_HANDED_BACK = 0.8
FORGETTING = 0.99  # of that share, at each call on the CPU, so that the GPU gets another try


class _Startup:
    """Decides when to start CUDA: once doing without it has cost as much as starting would."""

    lost_seconds = 0.0
    gpu: Gpu | None = None  # the last one used


class Allowance(NamedTuple):
    """The most work that stays on the CPU: `most_work`, and `work_a_byte` for each byte moved."""

    most_work: float
    work_a_byte: float


class Choice:
    def __init__(self, device: str) -> None:
        self.device, self._handed_back = device, 0.0
        self._found: dict[tuple[int | None, str | None], Gpu] = {}

    def gpu_for(
        self, holder: int | None, kernel: str | None = None, like: AnyArray = None
    ) -> Gpu | None:
        """Return the GPU that holds an array `like`, if that `kernel` may work on it there."""
        if holder is None or self.device == "cpu":
            return None
        return self._usable(holder, kernel, like)

    def for_device_batch(
        self, holder: int, kernel: str | None = None, like: AnyArray = None, waits: bool = True
    ) -> Gpu | None:
        gpu = self.gpu_for(holder, kernel, like)
        if gpu and waits and self.device == "auto" and self._handed_back > MOST_HANDED_BACK:
            with caller_for(gpu, like) as caller:
                return None if caller.waits else gpu
        return gpu

    def for_host_batch(
        self, batch: Batch, work_a_point: float, workers: int, kernel: str, model: Model
    ) -> Gpu | None:
        if self.device != "auto":
            return None if self.device == "cpu" else self._usable(None, kernel)
        cores = GPU_AS_CORES[ELIMINATED if kernel == GENERAL and may_eliminate(model) else kernel]
        # A point keeps at most one multiprocessor busy.
        cores_in_use = cores * min(batch.count / FILLING_BLOCKS, 1)
        if (
            not batch.count
            or (saving := self._saving(batch, work_a_point, workers, cores_in_use)) <= 0
        ):
            return None
        last = _Startup.gpu
        if not (last and last.cupy is sys.modules.get("cupy") and last.has_compiled):
            _Startup.lost_seconds += saving
            if _Startup.lost_seconds < STARTUP_SECONDS:
                return None
            _Startup.lost_seconds = 0
        return self._usable(None, kernel)

    def cpu_allowance(self, workers: int) -> Allowance:
        """Find the work up to which `for_host_batch` is sure to choose the CPU."""
        if self.device != "auto":
            return Allowance(np.inf if self.device == "cpu" else -np.inf, 0)
        work_a_second = CPU_WORK_A_SECOND * workers
        return Allowance(CALL_SECONDS * work_a_second, work_a_second / BYTES_A_SECOND)

    def _saving(self, batch: Batch, work_a_point: float, workers: int, cores: float) -> float:
        on_one_core = batch.count * work_a_point / CPU_WORK_A_SECOND
        moved = batch.count * (2 * batch.n * batch.dtype.itemsize + 8 * batch.m)
        on_gpu = CALL_SECONDS + moved / BYTES_A_SECOND + on_one_core / cores
        return (1 - self._handed_back) * on_one_core / workers - on_gpu

    def learn(self, result: Result) -> None:
        if result.stats.device == "cpu":
            self._handed_back *= FORGETTING
        elif result.stats.route == "device":
            self.learn_of_success()
        else:
            is_valid = result.status != Status.INVALID_INPUT
            self._handed_back = float(np.mean(is_valid & (result.stats.stage != "device")))

    def learn_of_success(self) -> None:
        self._handed_back = 0

    def _usable(self, holder: int | None, kernel: str | None, like: AnyArray = None) -> Gpu | None:
        gpu = self._found.get((holder, kernel))
        if gpu and not gpu.is_inherited and gpu.cupy is sys.modules.get("cupy"):
            return gpu
        number = int(self.device[5:]) if ":" in self.device else holder
        if holder not in (None, number):
            raise ValueError(f"Y is on cuda:{holder}, but device is {self.device!r}")
        try:
            cupy = runtime.load_cupy(number or 0)
            gpu = gpu_numbered(cupy, cupy.cuda.runtime.getDevice() if number is None else number)
            gpu.require_own_process()
        except RuntimeError as error:
            if self.device != "auto":
                raise
            if holder is not None:
                warn_of_detour(str(error))
            return None
        if self.device == "auto" and kernel and not _is_trusted(gpu, kernel, like):
            return None
        _Startup.gpu = gpu
        if number is not None:
            self._found[holder, kernel] = gpu
        return gpu


_faults: dict[tuple[Gpu, str], str | None] = {}


def _is_trusted(gpu: Gpu, kernel: str, like: AnyArray) -> bool:
    if (gpu, kernel) not in _faults:
        with caller_for(gpu, like):
            gpu.require_no_capture("the GPU's self-check")
        try:
            _faults[gpu, kernel] = self_check.fault_of(gpu, [kernel])
        except MemoryError:  # that may pass, so the next call tries again
            return False
        if fault := _faults[gpu, kernel]:
            _warn_once(f"cuda:{gpu.number} failed its self-check, so gpuproj uses the CPU: {fault}")
    return _faults[gpu, kernel] is None


def warn_of_detour(remedy: str) -> None:
    _warn_once(f"the arrays are on a GPU, but gpuproj copies them to the CPU: {remedy}")


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=7)
