"""How an operator, which takes only tensors and numbers, finds its projector.

The tensor is a key, and then the projector in bytes. The key finds a live layer at once. The bytes
serve an exported graph in another process. The compiler's CUDA graphs take no tensor from the host,
so there an empty tensor stands in, whose shape has the layer's number.
"""

import functools
import itertools
import os
import weakref
from typing import Any

import numpy as np
import torch

from gpuproj._call.result import Result, converted
from gpuproj._pipeline import CallMode, Core, adopted, core_from_bytes, core_to_bytes, gpu_holding

KEY_BYTES = 16
KEPT_WITHOUT_A_LAYER = 32
REUSES_MULTIPLIERS, NEVER_WAITS = 1, 2  # the bits of the byte after the key

_numbers = itertools.count(1)


class Handle:
    def __init__(self, core: Core, reuses_multipliers: bool, waits: bool) -> None:
        self.core, self.reuses_multipliers = core, bool(reuses_multipliers)
        self.mode, self.number = CallMode(bool(waits)), next(_numbers)
        self.result: Result | None = None  # of the last call. It may have NumPy's or CuPy's arrays
        self.keeps_result = True  # without it, x need not be copied
        _live[self.number] = self

    def result_in_tensors(self) -> Result | None:
        if (result := self.result) and not isinstance(result.x, torch.Tensor):
            self.result = result = converted(result, _as_tensor)
        return result

    def start_for(self, y: torch.Tensor) -> Any:
        """Return the last multipliers as a warm start, if they fit y and its device."""
        last = self.result
        fits = last and last.x.shape == y.shape and gpu_holding(last.x) == gpu_holding(y)
        return last.multipliers if last and fits else None

    def to_tensor(self) -> torch.Tensor:
        key = os.urandom(KEY_BYTES)
        _live[key] = self
        bits = REUSES_MULTIPLIERS * self.reuses_multipliers | NEVER_WAITS * (not self.mode.waits)
        data = key + bytes([bits]) + core_to_bytes(self.core)
        return torch.from_numpy(np.frombuffer(data, np.uint8).copy())


_live = weakref.WeakValueDictionary[bytes | int, Handle]()


def handle_of(problem: torch.Tensor) -> Handle:
    if problem.dim() == 2:
        return _numbered(problem.shape[1])
    data = problem.cpu().numpy()
    key = data[:KEY_BYTES].tobytes()
    if (handle := _live.get(key)) is None:
        handle = _live[key] = _rebuild(data[KEY_BYTES:].tobytes())
    return handle


@functools.lru_cache(KEPT_WITHOUT_A_LAYER)  # a backward pass may outlive its layer
def _numbered(number: int) -> Handle:
    return _live[number]


@functools.lru_cache(KEPT_WITHOUT_A_LAYER)
def _rebuild(data: bytes) -> Handle:
    bits = data[0]
    return Handle(
        core_from_bytes(data[1:]), bool(bits & REUSES_MULTIPLIERS), not bits & NEVER_WAITS
    )


def _as_tensor(array: Any) -> Any:
    if isinstance(array, np.ndarray):
        return torch.from_numpy(array)
    return adopted(array, torch.empty(0, device=f"cuda:{array.device.id}"))
