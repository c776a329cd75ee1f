"""Projection of a Dask array, lazily, on one machine or on many."""

import functools
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuproj._base.arrays import densified, real_array, require_real
from gpuproj._base.extras import requiring
from gpuproj._base.recent import Recent
from gpuproj._base.types import AnyArray
from gpuproj._call import result as eager
from gpuproj._call.arguments import (
    ARGUMENTS,
    NORMS,
    OVERRIDES,
    by_name,
    by_place,
    joint_leading_shape,
)
from gpuproj._call.frames import has_a_row_for_each_point, in_model_order, names_along
from gpuproj._call.status import Status, UnsolvedWarning
from gpuproj._model.bounds import Bounds, without_none
from gpuproj._model.labels import (
    Names,
    in_order,
    in_order_of_points,
    labels_of,
    order_by,
)
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline import Projector, core_of, load_cupy, split_norms

with requiring("dask"):
    import dask
    import dask.array as da

__all__ = ["Result", "project"]

_KEPT_PROJECTORS = 4
_cores = Recent(_KEPT_PROJECTORS)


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


_BLOCK_ARGUMENTS = "warm_start", *OVERRIDES, "factor"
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
    metric: AnyArray = None,
    A: AnyArray = None,
    entries: AnyArray = None,
    warm_start: AnyArray = None,
    penalty: AnyArray = None,
    cost: AnyArray = None,
) -> Result:
    """Project a Dask array of shape (..., n), a block at a time. Nothing runs until computed.

    The result has ``x``, ``status``, ``solved``, ``multipliers``, ``error`` and ``certificate``,
    all Dask arrays. `workers` is the threads of each task: Dask already runs a task on each of a
    worker's cores. The other keywords are those of `gpuproj.project`.

    Y may be a frame of Dask or of pandas. Its columns are matched by name, and those of ``x`` stand
    in the frame's order.
    """
    overrides = row_lower, row_upper, lower, upper, A, entries, weights, metric, penalty, cost
    given = by_name(Y, overrides, getattr(warm_start, "multipliers", warm_start))
    given = {name: _following(name, each, Y, P) for name, each in given.items() if name != "Y"}
    norms = by_place(given | {"Y": Y})[1][OVERRIDES.index("weights") :][:2]
    shared_norms, _ = split_norms(*norms)
    names = given.keys() & {*NORMS, "factor"}
    if any(dask.is_dask_collection(given[name]) for name in names):  # which must stay lazy
        shared_norms = None, None
    elif any(each is not None for each in shared_norms):
        given = {name: each for name, each in given.items() if name not in names}
    given["A"] = densified(given.get("A"))
    projector = Projector(P, device, tol, workers, shared_norms[0], metric=shared_norms[1])
    varies = any(np.ndim(each) > len(ARGUMENTS[name].axes) for name, each in given.items())
    order = order_by("Y", labels_of(Y), P.variable_names)
    Y = da.asarray(_as_array("Y", Y, P.variable_names, needs_lengths=varies))
    require_real("Y", Y.dtype)
    if Y.ndim == 0 or not (parts_of(P).fits_any_length or Y.shape[-1] == P.shape[1]):
        raise ValueError(f"Y must have shape (..., {P.shape[1]}), but its shape is {Y.shape}")
    Y = Y if Y.numblocks[-1] == 1 else Y.rechunk({Y.ndim - 1: -1})
    m, n, axes = P.shape[0], Y.shape[-1], tuple(f"axis{k}" for k in range(Y.ndim - 1))

    arguments: list[Any] = [Y, (*axes, "n")]
    for name in _BLOCK_ARGUMENTS:
        array, ending = (
            given.get(name),
            ARGUMENTS[name].ending(m, n, len(parts_of(P).matrix.values)),
        )
        if name == "factor" and array is not None:
            ending = n, np.shape(array)[-1]
        if array is not None and np.ndim(array) > len(ending):
            joint_leading_shape(name, np.shape(array)[-len(ending) :], ending, ())
            try:
                array = da.broadcast_to(da.asarray(array), (*Y.shape[:-1], *ending))
            except ValueError:
                raise ValueError(f"{name} does not broadcast against the batch") from None
            own_axes = [f"{name}{k}" for k in range(len(ending))]
            arguments += [array.rechunk((*Y.chunks[:-1], *[-1] * len(ending))), (*axes, *own_axes)]
        elif isinstance(array, da.Array):
            arguments += [array.rechunk(-1), tuple(f"{name}{k}" for k in range(array.ndim))]
        else:
            arguments += [array, None]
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

    x = field("x", np.float32 if Y.dtype.char == "f" else float, n)
    return Result(
        x if order is None else x[:, np.argsort(order)],
        field("status", np.int8),
        field("multipliers", float, m),
        field("error", float),
        field("certificate", float, m),
    )


def _is_dask_frame(value: object) -> bool:
    return hasattr(value, "to_dask_array")


def _following(name: str, value: AnyArray, Y: AnyArray, P: Polyhedron) -> AnyArray:
    """Order an argument's array as the model is, or else as Y is, and by Y's points."""
    if name in Bounds._fields:
        value = without_none(name, value)
    if _is_dask_frame(value) and value.ndim == 1:
        value = value.compute()  # one value for each variable or row, with its label
    if has_a_row_for_each_point(name) and all(map(_has_index, (value, Y))):
        own, points = (dask.compute(each.index)[0] for each in (value, Y))
        if not own.equals(points):
            value = in_order_of_points(name, dask.compute(value)[0], points)
    if name == "factor":
        return in_model_order({"Y": Y, name: value}, parts_of(P))[name]
    names, row_names = names_along(name, value, Y, parts_of(P))
    return _as_array(name, value, names, row_names=row_names)


def _has_index(value: AnyArray) -> bool:
    return hasattr(value, "columns") and hasattr(value, "index")


def _as_array(
    name: str, value: AnyArray, names: Names, needs_lengths: bool = True, row_names: Names = None
) -> AnyArray:
    """Convert labelled data to an array in the order of `names`. Anything else stays as it is."""
    if not _is_dask_frame(value):
        return (
            real_array(name, in_order(name, value, names, row_names)) if labels_of(value) else value
        )
    if order := order_by(name, list(value.columns), names):
        value = value.iloc[:, order]
    if not all(isinstance(dtype, np.dtype) for dtype in value.dtypes):
        value = value.astype(float)  # pandas' nullable numbers
    return value.to_dask_array(lengths=needs_lengths or None)


def _pick(name: str, result: eager.Result) -> AnyArray:
    return getattr(result, name)


def _project_block(
    token: str, projector: Projector, Y: AnyArray, *arguments: AnyArray
) -> eager.Result:
    core = _cores.get(token, lambda: core_of(projector))
    if isinstance(Y, np.ndarray) and core.device in ("auto", "cuda"):
        _take_own_gpu()
    named = zip(_BLOCK_ARGUMENTS, arguments, strict=False)
    _, overrides, start = by_place(
        {"Y": Y} | {name: each for name, each in named if each is not None}
    )
    result = core.project(Y, start, overrides=overrides)
    if result.status.any():
        warnings.warn(f"In one block, {eager.describe_failures(result)}", UnsolvedWarning, 1)
    return result


def _take_own_gpu() -> None:
    """Give workers that see several GPUs one each in turn, unless their launcher has chosen."""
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
