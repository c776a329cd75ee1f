"""The inward gradient for y, which lets x leave a limit that the loss wants it to leave.

For the cotangent g and the norm W it is -W d, where d minimizes d'W d / 2 + g'd over the directions
that x can take. Those form its tangent cone, so d is one more projection.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuproj._base.arrays import converter_to
from gpuproj._base.types import AnyArray
from gpuproj._call.arguments import FACE_DATA, MATRICES, NORMS, by_place
from gpuproj._call.result import is_all_solved, is_queued
from gpuproj._call.status import Status
from gpuproj._cuda.callers import CallMode, caller_for
from gpuproj._cuda.gpu import Gpu, constant
from gpuproj._cuda.model import DeviceModel
from gpuproj._derivatives.faces import LOST
from gpuproj._model.matrix import Products
from gpuproj._pipeline.core import Core
from gpuproj._pipeline.derivatives import batch_for_faces, solve_named, weighed
from gpuproj._pipeline.request import as_arguments_of

BACKWARDS = "exact", "inward"
NOT_LINEAR = (
    "backward='inward' is not linear in the cotangent, so it has no forward mode and no second "
    "derivative. Use backward='exact' for those"
)
SINGLE_ROUNDING = 2e-7
_INFINITY = np.float32(np.inf)
Arrays = Mapping[str, AnyArray]


def is_inward(backward: object) -> bool:
    if not isinstance(backward, str) or backward not in BACKWARDS:
        raise ValueError(f"backward must be 'exact' or 'inward', not {backward!r}")
    return backward == "inward"


def inward_gradient(
    core: Core, x: AnyArray, sides: AnyArray, cotangent: AnyArray, own: Arrays, mode: CallMode
) -> AnyArray:
    """Return it in x's library, with zeros where x has no answer. `own` is what the call gave."""
    given = {"x": x, "sides": sides, "force": cotangent, **own}
    if gpu := core.gpu_for(x, own):
        with caller_for(gpu, x, mode._replace(buffers=None)) as caller:
            return caller.adopt("result", on_arrays(core, as_arguments_of(gpu.cupy, given), gpu))
    found = on_arrays(core, as_arguments_of(np, given), None)
    return found if type(x) is np.ndarray else converter_to(x)(found)


def on_arrays(core: Core, given: Arrays, gpu: Gpu | None) -> AnyArray:
    """Do so for NumPy's or CuPy's "x", "sides" and "force", and a call's own arrays."""
    xp, x, sides = gpu.cupy if gpu else np, given["x"], given["sides"]
    is_lost, data = sides[..., -1:] == LOST, {k: given[k] for k in FACE_DATA if k in given}
    force = xp.where(is_lost, 0, given["force"]).astype(x.dtype, copy=False)
    is_plain = data.keys().isdisjoint(NORMS) and all(each is None for each in core.provenance.norm)
    arrays = {"Y": -force} if is_plain else {"Y": xp.zeros(force.shape, x.dtype), "cost": force}
    Y, overrides, _ = by_place(arrays | data | _cone_of(core, given, gpu))
    mode = CallMode(waits=not gpu or gpu.call.waits)
    result = core.on_cones().project(Y, overrides=overrides, mode=mode)
    found = -(result.x if is_plain else weighed(core, result.x, data, gpu))
    if is_all_solved(result):
        return found
    if not is_queued(result):
        # A helper may run off where the loss pulls on it. Then x keeps its face.
        has_failed = ~np.isin(result.status, (Status.SOLVED, Status.INACCURATE))[..., None]
        system = {"sides": sides, "force": force, **data}
        exact = solve_named(core, system, (True, False, False, False), gpu)[0]
        found = xp.where(xp.asarray(has_failed), exact, found)
    return xp.where(is_lost, 0, found)


def _cone_of(core: Core, given: Arrays, gpu: Gpu | None) -> dict[str, AnyArray]:
    """Return the bounds in which the cones differ from the polyhedron of `Core.on_cones`."""
    xp, x, m = gpu.cupy if gpu else np, given["x"], core.parts.matrix.m
    usual, found = core.engines.usual(x.shape).model.bounds._asdict(), {}
    for prefix, sides in (("row_", given["sides"][..., :m]), ("", given["sides"][..., m:])):
        names = f"{prefix}lower", f"{prefix}upper"
        is_soft = bool(prefix) and "penalty" in given
        if not is_soft and given.keys().isdisjoint(names):
            is_equality = usual[names[0]] == usual[names[1]]
            if is_equality.all():
                continue
            may_stay = is_equality.any()
        else:
            may_stay = True
        lower, upper = (given[k] if k in given else constant(xp, usual[k]) for k in names)
        holds = [sides > 0, sides < 0]
        if prefix:
            # At a degenerate vertex, most rows that x touches have no multiplier.
            activity, slack = _activity_and_slack(core, given, gpu)
            holds = [holds[0] | (activity - slack <= lower), holds[1] | (activity + slack >= upper)]
        if may_stay:
            holds = [each | (lower == upper) for each in holds]
        if is_soft:
            holds = [xp.where(given["penalty"] < 1e20, sides != 0, each) for each in holds]
        for name, each, end in zip(names, holds, (-_INFINITY, _INFINITY), strict=True):
            if is_soft or name in given or may_stay or np.isfinite(usual[name]).any():
                found[name] = xp.where(each, np.float32(0), end)
    return found


def _activity_and_slack(core: Core, given: Arrays, gpu: Gpu | None) -> tuple[Any, Any]:
    """Return A x, and how near a bound that must be to touch it."""
    xp, x = gpu.cupy if gpu else np, given["x"]
    own = {name: given[name] for name in MATRICES if name in given}
    engine, batch = batch_for_faces(core, x.shape, own, xp)
    matrix, entries = engine.model.matrix, batch.table("entries")
    flat = xp.broadcast_to(x, (*batch.shape, batch.n)).reshape(batch.count, batch.n).astype(float)
    sizes = xp.abs(flat)
    sizes += 1e-4 * sizes.max(axis=1, keepdims=True)
    if gpu:
        A = gpu.kept(engine.model, DeviceModel, engine.model).matrix
        magnitudes = xp.abs(A.values if entries is None else entries)
        activity, terms = A.activity(flat, entries), A.activity(sizes, magnitudes)
    else:
        with np.errstate(all="ignore"):
            products = Products(matrix, entries)
            activity, terms = products.activity(flat), abs(products).activity(sizes)
    share = core.tol + SINGLE_ROUNDING * (x.dtype.char == "f")
    return activity.reshape(*batch.shape, batch.m), share * terms.reshape(*batch.shape, batch.m)
