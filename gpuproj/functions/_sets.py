"""The functions' polyhedra, and the projectors and layers on them that were used last."""

import importlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.recent import Recent
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline import Projector, is_inward

KEPT_SETS = 64
_kept = Recent(KEPT_SETS)


def _transport(height: int, width: int) -> Polyhedron:
    rows = sp.kron(sp.eye_array(height), np.ones((1, width)))
    columns = sp.kron(np.ones((1, height)), sp.eye_array(width))
    sums = np.r_[np.ones(height), np.full(width, height / width)]
    return Polyhedron(sp.vstack([rows, columns]), sums, sums, 0)


SETS: dict[str, Any] = {
    "simplex": lambda n: Polyhedron(np.ones((1, n)), 1, 1, 0),
    "capped simplex": lambda n: Polyhedron(np.ones((1, n)), 1, 1, 0, 1),
    "solid simplex": lambda n: Polyhedron(np.ones((1, n)), -np.inf, 1, 0),
    "rising": lambda n: Polyhedron(
        sp.diags_array([-1.0, 1.0], offsets=(0, 1), shape=(n - 1, n)), 0
    ),
    "transport": _transport,
}


def layer_on(library: str, name: str, sizes: tuple[int, ...], backward: str, tol: float) -> Any:
    """Return what projects that library's arrays onto a set."""

    def make() -> Any:
        P, _ = SETS[name](*sizes), is_inward(backward)
        if library == "torch":
            module = importlib.import_module("gpuproj.torch._layer")
            return module.forgetful(module.Projection(P, backward=backward, tol=tol))
        if library == "jax":
            return importlib.import_module("gpuproj.jax").projection(P, backward=backward, tol=tol)
        projector = Projector(P, tol=tol)
        return lambda y, **keywords: projector.project(y, **keywords).x

    return _kept.get((library, name, sizes, backward, tol), make)
