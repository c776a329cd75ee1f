"""A small problem, solved on a GPU by each kind of kernel and compared with the CPU."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._polyhedron import Polyhedron


@functools.cache
def fault_of(cupy: Any, device: int) -> str | None:
    """What is wrong with that GPU's answers, or None."""
    from gpuproj._projector import Projector  # which imports this module

    for n in (40, 3200):  # in shared memory, and too large for it
        A = sp.vstack([np.ones((1, n)), sp.eye_array(4, n) - sp.eye_array(4, n, k=1)])
        P = Polyhedron(A, [n / 4, 0, 0, 0, 0], [n / 4, 1, 1, 1, 1], 0, 1)
        Y = np.random.default_rng(0).normal(size=(3, n))
        try:
            found = Projector(P, f"cuda:{device}", precision="mixed")._project(Y)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        if (found.stats.stage != "device").any():
            return "its kernels did not converge"
        if not (difference := np.abs(found.x - Projector(P, "cpu")._project(Y).x).max()) < 1e-5:
            return f"its answers differ from the CPU's by {difference:.1e}"
    return None
