"""Repeats a bounded piece of work, so that the host can stop it and no watchdog fires."""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from gpuproj import _native
from gpuproj._base.lazy import cached_property
from gpuproj._cuda.gpu import MOST_THREADS, Gpu
from gpuproj._cuda.structs import Struct

LEFT_SPARSA, LEFT_FACTORING = 2, 4  # values of `Progress` in kernels/cuda/points.cuh


class Rounds:
    def __init__(self, gpu: Gpu, stop: _native.Stop) -> None:
        self._gpu, self.stop = gpu, stop
        self._behind = gpu.empty(1, np.int32)

    @cached_property
    def _seen(self) -> list[Any]:
        return [self._gpu.empty_pinned((1,), np.int32) for _ in range(2)]

    def repeat(
        self,
        queue_round: Callable[[int], None],
        planned: int | None,
        points: Struct,
        progress: int,
        enough: int = 0,
    ) -> Generator[None, None, int]:
        """Queue the `planned` rounds, with no wait.

        With no plan, go on until at most `enough` points are short of `progress`, and return their
        number. It is read one round late, so that the queue never drains.
        """
        gpu, earlier, turn = self._gpu, None, 0
        while turn != planned and not self.stop.requested():
            queue_round(turn)
            turn += 1
            if planned is not None:
                continue
            gpu.launch("answers", "count_behind", 1, MOST_THREADS, points, progress, self._behind)
            self._behind.get(stream=gpu.stream(), out=self._seen[turn % 2], blocking=False)
            # An event that spins would take a core from the finisher.
            event = gpu.stream().record(gpu.cupy.cuda.Event(block=True, disable_timing=True))
            yield
            if earlier is not None:
                earlier.synchronize()
                if (behind := int(self._seen[1 - turn % 2][0])) <= enough:
                    return behind
            earlier = event
        return 0
