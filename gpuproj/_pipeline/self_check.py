"""Small problems, solved on a GPU by each kind of kernel and compared with the CPU."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from gpuproj import _native
from gpuproj._base.recent import Recent
from gpuproj._base.types import Floats
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.stats import Timeline
from gpuproj._cuda.callers import Caller
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.kinds import GENERAL
from gpuproj._derivatives.faces import Moves
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline.engine import Means, PlainEngine
from gpuproj._prepare.equalities import FEW_DIMENSIONS
from gpuproj._prepare.reduction import Model

KERNELS = "disjoint", "small", GENERAL, "disjoint faces", "faces"


def fault_of(gpu: Gpu, kernels: Iterable[str] = KERNELS) -> str | None:
    """Say what is wrong with those kernels' answers, or return None. To lack memory is no fault."""
    for kernel in kernels:
        for P in _polyhedra(gpu, kernel):
            Y = np.random.default_rng(0).normal(size=(2, P.shape[1]))
            solve = _differentiate if kernel.endswith("faces") else _project
            try:
                with Caller(gpu):
                    found = solve(P, Y, gpu)
            except MemoryError:
                raise
            except Exception as error:
                return f"{type(error).__name__}: {error}"
            if not np.isfinite(found).all():
                return "its kernels did not converge"
            if not (difference := np.abs(found - solve(P, Y, None)).max()) < 1e-5:
                return f"its answers differ from the CPU's by {difference:.1e}"
    return None


def _polyhedra(gpu: Gpu, kernel: str) -> list[Polyhedron]:
    def ordered(n: int) -> Polyhedron:
        A = sp.vstack([np.ones((1, n)), sp.eye_array(4, n) - sp.eye_array(4, n, k=1)])
        return Polyhedron(A, [n / 4, 0, 0, 0, 0], [n / 4, 1, 1, 1, 1], 0, 1)

    sums = np.vstack([np.repeat(np.eye(5), 5, axis=1), np.tile(np.eye(5), 5)])
    transport = Polyhedron(sums, 1, 1, 0)
    if kernel.startswith("disjoint"):
        return [Polyhedron(np.ones((1, 50)), 1, 1, 0)]
    if kernel != GENERAL:
        return [ordered(8), transport] if kernel == "faces" else [ordered(8)]
    # The third is too wide for elimination and too ill-conditioned for SpaRSA, and the last too
    # large for shared memory in float64.
    stiff = Polyhedron(np.tile(np.diff(np.eye(30), 2, axis=0), 1 + FEW_DIMENSIONS // 30), 0)
    return [transport, ordered(40), stiff, ordered(gpu.shared_bytes // 16 + 1)]


def _engine_for(P: Polyhedron) -> PlainEngine:
    return PlainEngine(Model(*parts_of(P)[:2], None), "auto", Recent(1))


def _project(P: Polyhedron, Y: Floats, gpu: Gpu | None) -> Floats:
    """Project on the GPU alone, with NaN for the points that needed the CPU."""
    call, batch = Call(1e-9, _native.Stop(np.inf), Timeline()), Batch(*parts_of(P)[:2], {"Y": Y})
    found = _engine_for(P).project(batch, call, Means(gpu, 1))
    return np.where(gpu is None or (found.stats.stage == "device").all(), found.x, np.nan)


def _differentiate(P: Polyhedron, Y: Floats, gpu: Gpu | None) -> Floats:
    """Differentiate on the face that holds the first row and the first variable."""
    system, sides = _engine_for(P).face_system, np.zeros((len(Y), sum(P.shape)), np.int8)
    sides[:, [0, P.shape[0]]], wanted = 1, (True, False, False)
    if gpu is None:
        return np.asarray(system.solve(sides, Moves(Y), None, wanted, 1).move)
    with Caller(gpu, waits=False):  # so that the CPU does not step in
        found = system.solve(gpu.upload(sides), Moves(gpu.upload(Y)), None, wanted, 1, gpu)
        return np.asarray(gpu.download(found.move))
