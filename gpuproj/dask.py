"""Projection of a Dask array, lazily, on one machine or on many."""

import functools
import os
import threading
import warnings
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuproj._base.arrays import require_real
from gpuproj._base.extras import requiring
from gpuproj._base.types import AnyArray
from gpuproj._call import result as eager
from gpuproj._call.status import Status, UnsolvedWarning
from gpuproj._model.bounds import Bounds
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline import Projector, core_of, load_cupy

with requiring("dask"):
    import dask
    import dask.array as da

__all__ = ["Result", "project"]

_KEPT_PROJECTORS = 4
_projectors: OrderedDict[str, Projector] = OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Result:
    """Dask arrays over the same tasks. Compute several together to project only once."""

    x: Any
    status: Any
    multipliers: Any
    error: Any
    certificate: Any

    @property
    def solved(self) -> Any:
        return self.status == int(Status.SOLVED)


_LazyResult = Result  # as pickles of release 0.1 name it


def project(
    Y: AnyArray,
    P: Polyhedron,
    *,
    device: str = "auto",
    tol: float = 1e-9,
    workers: int | None = 1,
    weights: AnyArray = None,
    row_lower: AnyArray = None,
    row_upper: AnyArray = None,
    lower: AnyArray = None,
    upper: AnyArray = None,
) -> Result:
    """Project a Dask array of shape (..., n), a block at a time. Nothing runs until computed.

    The result has ``x``, ``status``, ``solved``, ``multipliers``, ``error`` and ``certificate``,
    all Dask arrays. `workers` is the threads of each task: Dask already runs a task on each of a
    worker's cores. The other keywords are those of `gpuproj.project`.
    """
    projector = Projector(P, device, tol, workers, weights)
    Y = da.asarray(Y)
    require_real("Y", Y.dtype)
    if Y.ndim == 0 or not (parts_of(P).fits_any_length or Y.shape[-1] == P.shape[1]):
        raise ValueError(f"Y must have shape (..., {P.shape[1]}), but its shape is {Y.shape}")
    Y = Y if Y.numblocks[-1] == 1 else Y.rechunk({Y.ndim - 1: -1})
    m, n, axes = P.shape[0], Y.shape[-1], tuple(f"axis{k}" for k in range(Y.ndim - 1))

    arguments: list[Any] = [Y, (*axes, "n")]
    sides = zip(Bounds._fields, (row_lower, row_upper, lower, upper), (m, m, n, n), strict=True)
    for name, side, width in sides:
        if np.ndim(side) > 1:
            try:
                side = da.broadcast_to(da.asarray(side), (*Y.shape[:-1], width))
            except ValueError:
                raise ValueError(f"{name} does not broadcast against the batch") from None
            arguments += [side.rechunk((*Y.chunks[:-1], -1)), (*axes, name)]
        else:
            arguments += [side, None]
    # One key in the graph, so that the polyhedron travels to each worker once.
    token = dask.base.tokenize(core_of(projector).arguments()[1:], P.__reduce__()[1])
    shared = dask.delayed(projector, name=f"gpuproj-projector-{token}", traverse=False)
    results = da.blockwise(
        _project_block,
        axes,
        *(token, None, shared, None, *arguments),
        concatenate=True,
        meta=np.empty((0,) * len(axes), object),
    )

    def field(name: str, dtype: Any, *width: int) -> Any:
        meta = np.empty((0,) * (len(axes) + len(width)), dtype)
        new_axes = {"last": width[0]} if width else {}
        pick = functools.partial(_pick, name)
        return da.blockwise(pick, (*axes, *new_axes), results, axes, new_axes=new_axes, meta=meta)

    return Result(
        field("x", np.float32 if Y.dtype.char == "f" else float, n),
        field("status", np.int8),
        field("multipliers", float, m),
        field("error", float),
        field("certificate", float, m),
    )


def _pick(name: str, result: eager.Result) -> AnyArray:
    return getattr(result, name)


def _project_block(
    token: str, projector: Projector, Y: AnyArray, *bounds: AnyArray
) -> eager.Result:
    with _lock:
        if token not in _projectors:
            _projectors[token] = projector
        _projectors.move_to_end(token)
        projector = _projectors[token]
        while len(_projectors) > _KEPT_PROJECTORS:
            _projectors.popitem(last=False)
    if isinstance(Y, np.ndarray) and core_of(projector).device in ("auto", "cuda"):
        _take_own_gpu()
    result = core_of(projector).project(Y, bounds=bounds)
    if result.status.any():
        warnings.warn(f"In one block, {eager.describe_failures(result)}", UnsolvedWarning, 1)
    return result


def _take_own_gpu() -> None:
    """Workers that see several GPUs take them in turn, unless their launcher has chosen."""
    if "CUDA_VISIBLE_DEVICES" in os.environ or (count := _gpu_count()) < 2:
        return
    try:
        from distributed import get_worker

        name = str(get_worker().name)
    except (ImportError, ValueError):
        return
    number = name.rpartition("-")[2]
    if number.isdigit():
        load_cupy().cuda.Device(int(number) % count).use()


@functools.cache
def _gpu_count() -> int:
    try:
        return int(load_cupy().cuda.runtime.getDeviceCount())
    except RuntimeError:
        return 0
