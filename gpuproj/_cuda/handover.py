"""The driver of `hand_over` in kernels/cuda/handover.cu."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuproj._call.answers import HALF_FORMATS, Answered
from gpuproj._call.arguments import ARGUMENTS, LIMITS
from gpuproj._cuda.callers import Caller
from gpuproj._cuda.gpu import FILLING_BLOCKS, MOST_THREADS, Launch
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.structs import Struct, output, table
from gpuproj._cuda.workspace import points_a_block, workspace_for
from gpuproj._prepare.reduction import Model

LINES_A_PART = 2048  # of a large point that several blocks share


class RequestedOutputs(NamedTuple):
    """What a layer wants of a call, beside the sides."""

    x: bool = False
    multipliers: bool = False
    statuses: bool = False
    narrow: str = ""  # the half format that its x is rounded to

    def outputs(
        self, make: Callable[[str, tuple[int, ...], Any], Any], m: int, n: int, dtype: Any
    ) -> dict[str, Any]:
        """Allocate these outputs by `make`, which takes a name, one point's shape and a dtype."""
        kinds = (
            (self.x, "layer x", (n,), dtype),
            (self.multipliers, "layer multipliers", (m,), dtype),
            (self.statuses, "statuses", (), np.int8),
            (True, "sides", (m + n,), np.int8),
        )
        return {kind[0]: make(*kind) for is_wanted, *kind in kinds if is_wanted}  # type: ignore[misc]


def hand_over(
    model: DeviceModel,
    x: Any,
    multipliers: Any,
    given: Mapping[str, Any],
    outputs: Mapping[str, Any],
    narrow: str = "",
    reports: Any = None,
) -> None:
    """Fill a layer's `outputs` from flat answers, and from the limits among what was `given`."""
    m, n, cupy, count = model.matrix.m, model.matrix.n, model.gpu.cupy, x.shape[0]
    # The kernel reads the answers as it reads a call's points and starts.
    parts = {name: given[name] for name in LIMITS if name in given} | {
        "Y": x,
        "warm_start": multipliers,
    }
    tables: dict[str, Any] = {name: table(cupy, each) for name, each in parts.items()}
    own = [
        (ARGUMENTS[name].ending(m, n, 0)[0], each.fields["is_single"])
        for name, each in tables.items()
        if each.fields["stride"]
    ]
    points, (digits, least) = points_a_block(m + n), HALF_FORMATS.get(narrow, (0, 0))
    handed = Struct(
        "Handed",
        x=output(outputs.get("layer x")),
        multipliers=output(outputs.get("layer multipliers")),
        statuses=outputs.get("statuses"),
        sides=outputs["sides"],
        reports=reports,
        digits=digits,
        least_exponent=least,
    )
    blocks = -(-count // points)
    parts_a_point = max(min((m + n) // LINES_A_PART, FILLING_BLOCKS // max(blocks, 1)), 1)
    shared_bytes = workspace_for(0, own, points).bytes if points > 1 else 0
    arguments = model.struct, model.given(tables, count), handed, points, shared_bytes > 0
    grid, threads = (blocks, parts_a_point), MOST_THREADS // (2 if parts_a_point == 1 else 1)
    model.gpu.run(
        Launch("handover", "hand_over", grid, threads, arguments, shared_bytes=shared_bytes)
    )


def layer_outputs_for(
    caller: Caller,
    model: Model,
    answered: Answered,
    requested: RequestedOutputs,
    reports: Any = None,
) -> dict[str, Any]:
    """Make a layer's outputs outside a launch plan. The statuses need `reports`."""
    found, gpu, limits, count = {}, caller.gpu, answered.limits, answered.limits.count

    def make(name: str, ending: tuple[int, ...], dtype: Any) -> Any:
        found[name], _ = caller.allocate(name, (*limits.shape, *ending), np.dtype(dtype).char)
        return caller.as_cupy(found[name]).reshape(count, *ending)

    outputs = requested.outputs(make, limits.m, limits.n, limits.dtype)
    given, own = limits.parts(slice(0, count)), gpu.kept(model, DeviceModel, model)
    hand_over(own, answered.x, answered.multipliers, given, outputs, requested.narrow, reports)
    return found
