"""The projection as the layers take it: with each answer's face, in their library's arrays."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from gpuproj._base.arrays import converter_to, real_array
from gpuproj._base.types import AnyArray
from gpuproj._call.answers import narrow_within
from gpuproj._call.packed import sides_in
from gpuproj._call.result import Result, lazy_result
from gpuproj._cuda.callers import HANDED, USUAL, Caller, Manner
from gpuproj._cuda.handover import Handing, handed_for
from gpuproj._cuda.layouts import Layouts
from gpuproj._derivatives.faces import find_sides
from gpuproj._model.bounds import Bounds
from gpuproj._pipeline.core import Core
from gpuproj._pipeline.derivatives import answers_of
from gpuproj._pipeline.request import USUAL_REQUEST
from gpuproj._pipeline.resident import project_on


def project_for_layer(
    core: Core,
    y: AnyArray,
    start: AnyArray,
    own: tuple[AnyArray, ...],
    handing: Handing,
    manner: Manner = USUAL,
) -> tuple[Result, Sequence[AnyArray]]:
    """The result, and then x, the multipliers in x's dtype, the statuses and the sides.

    What the `handing` does not ask for is None, but x is then the result's own. The sides are those
    of the rows, then those of the variables.
    """
    packed = core.prepared.run(y, own, start, None, True)
    if packed and not packed[0]:
        result = lazy_result(packed, y, own, core.provenance)
        return result, _handed_on_host(core, result, result.x, handing, sides_in(packed))
    given, _ = core.named(y, own, start)
    if caller := core.caller_for(given, manner):
        with caller:
            result, arrays = project_on(core, caller, given, handing=handing)
            if not (arrays and "sides" in arrays):
                arrays = _handed_on_device(core, result, caller, handing, arrays)
            x, *others = map(arrays.get, HANDED)
            return result, (result.x if x is None else x, *others)
    result = core.project_from_host(packed, given, USUAL_REQUEST)
    (model, answers), convert = answers_of(core, result, np), converter_to(y)
    sides = find_sides(model, answers).reshape(*answers.shape, answers.m + answers.n)
    handed = _handed_on_host(core, result, answers.given["Y"], handing, sides)
    return result, [each if each is None else convert(each) for each in handed]


def planned_bytes(
    core: Core, holder: int, layouts: Layouts, task: Handing | Sequence[bool], lent: Collection[str]
) -> int | None:
    """Set up a projection, or the forces that are wanted, so that a graph can record it at once.

    Returns the memory that it needs beside the `lent` outputs, or None if no launch plan fits.
    """
    is_backward = not isinstance(task, Handing)
    gpu = core.choice.gpu_for(holder, core.kernel_for(layouts, is_backward))
    if not gpu or core.brings_helpers(layouts):
        return None
    with Caller(gpu):
        plan = (
            core.plans.projection(gpu, layouts, task)
            if isinstance(task, Handing)
            else core.plans.faces(gpu, layouts, task)
        )
    return plan.bytes_beside(lent) if plan else None


def _handed_on_host(
    core: Core, result: Result, x: Any, handing: Handing, sides: Any
) -> Sequence[Any]:
    multipliers = None
    if handing.multipliers:
        multipliers = np.array(real_array("multipliers", result.multipliers), x.dtype)
    if handing.narrow:
        model, answers = answers_of(core, result, np)
        own = {name: answers.given[name] for name in Bounds._fields if name in answers.given}
        x = narrow_within(x, model.bounds._replace(**own), handing.narrow)
    elif handing.x:
        x = x.copy()
    return x, multipliers, result.status.copy() if handing.statuses else None, sides


def _handed_on_device(
    core: Core,
    result: Result,
    caller: Caller,
    handing: Handing,
    launched: Mapping[str, AnyArray] | None,
) -> Mapping[str, AnyArray]:
    cupy = caller.gpu.cupy
    model, answers = answers_of(core, result, cupy)
    if launched:
        return handed_for(caller, model, answers, handing, launched["reports"])
    found = handed_for(caller, model, answers, handing._replace(statuses=False))
    if handing.statuses:
        found["statuses"] = caller.adopt("statuses", cupy.asarray(result.status))
    return found
