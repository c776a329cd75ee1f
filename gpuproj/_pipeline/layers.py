"""The projection as the layers take it: with each answer's face, in their library's arrays."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from gpuproj._base.arrays import converter_to, real_array
from gpuproj._base.types import AnyArray
from gpuproj._call.answers import narrow_within
from gpuproj._call.arguments import Overrides
from gpuproj._call.packed import sides_in
from gpuproj._call.result import Result, packed_in
from gpuproj._cuda.callers import LAYER_OUTPUTS, USUAL, Caller, CallMode
from gpuproj._cuda.handover import RequestedOutputs, layer_outputs_for
from gpuproj._cuda.layouts import Layouts
from gpuproj._cuda.runtime import as_array_of
from gpuproj._derivatives.faces import find_sides
from gpuproj._pipeline.core import Core
from gpuproj._pipeline.derivatives import answered_by


class _LayerCall:
    """The `LayerHooks` of one call. After one on a GPU, it has the layer's `outputs` by name."""

    outputs: Mapping[str, AnyArray] | None = None

    def __init__(self, core: Core, requested: RequestedOutputs) -> None:
        self._core, self.requested = core, requested

    def on_device(
        self, result: Result, caller: Caller, launched: Mapping[str, AnyArray] | None
    ) -> None:
        if launched and "sides" in launched:
            self.outputs = launched
            return
        cupy, requested = caller.gpu.cupy, self.requested
        model, answered = answered_by(self._core, result, cupy)
        if launched:
            self.outputs = layer_outputs_for(
                caller, model, answered, requested, launched["reports"]
            )
            return
        self.outputs = found = layer_outputs_for(
            caller, model, answered, requested._replace(statuses=False)
        )
        if requested.statuses:
            found["statuses"] = caller.adopt("statuses", cupy.asarray(result.status))


def project_for_layer(
    core: Core,
    y: AnyArray,
    start: AnyArray,
    overrides: Overrides,
    requested: RequestedOutputs,
    mode: CallMode = USUAL,
) -> tuple[Result, Sequence[AnyArray]]:
    """Return the result, and then x, the multipliers in x's dtype, the statuses and the sides.

    What is not `requested` is None, but x is then the result's own. The sides are those
    of the rows, then those of the variables.
    """
    layer = _LayerCall(core, requested)
    result = core.project(y, start, None, False, overrides, mode, False, layer)
    if layer.outputs:
        x, *others = map(layer.outputs.get, LAYER_OUTPUTS)
        return result, (result.x if x is None else x, *others)
    if type(y) is np.ndarray:
        return result, _outputs_on_host(core, result, result.x, requested)
    found, convert = (
        _outputs_on_host(core, result, as_array_of(np, "x", result.x), requested),
        converter_to(y),
    )
    return result, [each if each is None else convert(each) for each in found]


def planned_bytes(
    core: Core,
    holder: int,
    layouts: Layouts,
    task: RequestedOutputs | Sequence[bool],
    lent: Collection[str],
) -> int | None:
    """Set up a projection, or the forces that are wanted, so that a graph can record it at once.

    Returns the memory that it needs beside the `lent` outputs, or None if no launch plan fits.
    """
    is_backward = not isinstance(task, RequestedOutputs)
    gpu = core.choice.gpu_for(holder, core.engines.kernel_for(layouts, is_backward))
    if not gpu or core.low_ranks.applies_to(layouts):
        return None
    with Caller(gpu):
        plan = (
            core.engines.projection_plan(gpu, layouts, task)
            if isinstance(task, RequestedOutputs)
            else core.engines.face_plan(gpu, layouts, task)
        )
    return plan.bytes_beside(lent) if plan else None


def _outputs_on_host(
    core: Core, result: Result, x: Any, requested: RequestedOutputs
) -> Sequence[Any]:
    multipliers, packed = None, packed_in(result)
    if requested.multipliers:
        multipliers = np.array(real_array("multipliers", result.multipliers), x.dtype)
    sides = sides_in(packed) if packed else find_sides(*answered_by(core, result, np))
    if requested.narrow:
        model, (*_, limits) = answered_by(core, result, np)
        own = {name: limits.given[name] for name in limits.own_sides}
        x = narrow_within(x, model.bounds._replace(**own), requested.narrow)
    elif requested.x:
        x = x.copy()
    return x, multipliers, result.status.copy() if requested.statuses else None, sides
