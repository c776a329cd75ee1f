"""A projector as plain bytes, with no pickle, for the graphs that other libraries export."""

import io
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._model.bounds import Bounds
from gpuproj._model.low_rank import LowRank
from gpuproj._model.polyhedron import Polyhedron
from gpuproj._pipeline.core import Core

FORMAT_VERSION = 2  # which adds a `LowRank`. A projector with none is still stored as version 1
_SETTINGS = ("device", "tol", "workers", "precision")
_CSR = ("data", "indices", "indptr")


def core_to_bytes(core: Core) -> bytes:
    """Store a core's polyhedron and options as a .npz, without the options that are None."""
    P = core.polyhedron
    arrays: dict[str, Any] = {"gpuproj_format": 1, "weights": core.weights}
    if core.low_ranks.own:
        arrays |= {"gpuproj_format": FORMAT_VERSION, **vars(core.low_ranks.own)}
    arrays |= {name: getattr(core, name) for name in _SETTINGS}
    for name, side in core.parts.bounds._asdict().items():
        arrays[name] = side if not core.parts.fits_any_length else side[0] if len(side) else None
    matrices = {
        "A": None if core.parts.fits_any_length else P.A,
        "metric": core.metric and core.metric.Q,
    }
    for name, matrix in matrices.items():
        if matrix is not None:
            arrays |= {f"{name}_{part}": getattr(matrix, part) for part in (*_CSR, "shape")}
    np.savez(
        file := io.BytesIO(), **{name: each for name, each in arrays.items() if each is not None}
    )
    return file.getvalue()


def core_from_bytes(data: bytes) -> Core:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        arrays = dict(archive)
    if (version := arrays["gpuproj_format"]) > FORMAT_VERSION:
        raise ValueError(
            f"this graph has a projection of format version {version}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade gpuproj"
        )

    def matrix(name: str) -> Any:
        if f"{name}_shape" not in arrays:
            return None
        return sp.csr_array(
            tuple(arrays[f"{name}_{part}"] for part in _CSR), tuple(arrays[f"{name}_shape"])
        )

    P = Polyhedron(matrix("A"), *map(arrays.get, Bounds._fields))
    settings = {name: arrays[name].item() for name in _SETTINGS if name in arrays}
    Q = LowRank(arrays["diagonal"], arrays["factor"]) if "factor" in arrays else matrix("metric")
    return Core(P, weights=arrays.get("weights"), metric=Q, **settings)
