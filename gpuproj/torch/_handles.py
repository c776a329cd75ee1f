"""How an operator, which takes only tensors and numbers, finds its projector.

The tensor is a key, and then the projector in bytes. The key finds a live layer at once. The bytes
serve an exported graph in another process.
"""

import functools
import os
import weakref

import numpy as np
import torch

from gpuproj._call.result import Result, converted
from gpuproj._pipeline import Core, core_from_bytes, core_to_bytes

KEY_BYTES = 16
KEPT_WITHOUT_A_LAYER = 32


class Handle:
    def __init__(self, core: Core, reuses_multipliers: bool) -> None:
        self.core, self.reuses_multipliers = core, reuses_multipliers
        self.result: Result | None = None  # of the last call. On the host it has NumPy's arrays

    def result_in_tensors(self) -> Result | None:
        if (result := self.result) and isinstance(result.x, np.ndarray):
            self.result = result = converted(result, torch.from_numpy)
        return result

    def to_tensor(self) -> torch.Tensor:
        key = os.urandom(KEY_BYTES)
        _live[key] = self
        data = key + bytes([bool(self.reuses_multipliers)]) + core_to_bytes(self.core)
        return torch.from_numpy(np.frombuffer(data, np.uint8).copy())


_live = weakref.WeakValueDictionary[bytes, Handle]()


def handle_of(problem: torch.Tensor) -> Handle:
    data = problem.cpu().numpy()
    key = data[:KEY_BYTES].tobytes()
    if (handle := _live.get(key)) is None:
        handle = _live[key] = _rebuild(data[KEY_BYTES:].tobytes())
    return handle


@functools.lru_cache(KEPT_WITHOUT_A_LAYER)
def _rebuild(data: bytes) -> Handle:
    return Handle(core_from_bytes(data[1:]), bool(data[0]))
