"""A small problem, solved on a GPU by each kind of kernel and compared with the CPU."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj import _native
from gpuproj._base.types import Floats
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.result import Result
from gpuproj._call.stats import Timeline
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline.engine import Engine
from gpuproj._prepare.reduction import Model


@functools.cache
def fault_of(cupy: Any, device: int) -> str | None:
    """What is wrong with that GPU's answers, or None."""
    for n in (40, 3200):  # in shared memory, and too large for it
        A = sp.vstack([np.ones((1, n)), sp.eye_array(4, n) - sp.eye_array(4, n, k=1)])
        P = Polyhedron(A, [n / 4, 0, 0, 0, 0], [n / 4, 1, 1, 1, 1], 0, 1)
        Y = np.random.default_rng(0).normal(size=(3, n))
        try:
            found = _project(P, Y, (cupy, device))
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        if (found.stats.stage != "device").any():
            return "its kernels did not converge"
        if not (difference := np.abs(found.x - _project(P, Y, None).x).max()) < 1e-5:
            return f"its answers differ from the CPU's by {difference:.1e}"
    return None


def _project(P: Polyhedron, Y: Floats, gpu: tuple[Any, int] | None) -> Result:
    call = Call(1e-9, _native.Stop(np.inf), Timeline())
    matrix, bounds = parts_of(P)[:2]
    return Engine(Model(matrix, bounds, None), "mixed").project(
        Batch(matrix, bounds, {"Y": Y}), call, gpu, 1, lambda _: None
    )
