"""Small problems, solved on a GPU by each kind of kernel and compared with the CPU."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from gpuproj import _native
from gpuproj._base.types import Floats
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.result import Result
from gpuproj._call.stats import Timeline
from gpuproj._cuda.gpu import Gpu
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline.engine import Engine
from gpuproj._prepare.reduction import Model


@functools.cache
def fault_of(gpu: Gpu) -> str | None:
    """What is wrong with that GPU's answers, or None."""
    for P in _polyhedra(gpu):
        Y = np.random.default_rng(0).normal(size=(2, P.shape[1]))
        try:
            found = _project(P, Y, gpu)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        if (found.stats.stage != "device").any():
            return "its kernels did not converge"
        if not (difference := np.abs(found.x - _project(P, Y, None).x).max()) < 1e-5:
            return f"its answers differ from the CPU's by {difference:.1e}"
    return None


def _polyhedra(gpu: Gpu) -> Iterator[Polyhedron]:
    yield Polyhedron(np.ones((1, 50)), 1, 1, 0)  # disjoint rows
    yield Polyhedron(np.diff(np.eye(30), 2, axis=0), 0)  # too ill-conditioned for SpaRSA
    for n in (8, gpu.shared_bytes // 16 + 1):  # small, and too large for shared memory in float64
        A = sp.vstack([np.ones((1, n)), sp.eye_array(4, n) - sp.eye_array(4, n, k=1)])
        yield Polyhedron(A, [n / 4, 0, 0, 0, 0], [n / 4, 1, 1, 1, 1], 0, 1)


def _project(P: Polyhedron, Y: Floats, gpu: Gpu | None) -> Result:
    call = Call(1e-9, _native.Stop(np.inf), Timeline())
    matrix, bounds = parts_of(P)[:2]
    return Engine(Model(matrix, bounds, None), "auto").project(
        Batch(matrix, bounds, {"Y": Y}), call, gpu, 1, lambda _: None
    )
