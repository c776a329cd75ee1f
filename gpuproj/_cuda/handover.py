"""The driver of `hand_over` in kernels/cuda/handover.cu."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuproj._call.answers import HALF_FORMATS
from gpuproj._call.batch import Batch
from gpuproj._cuda.callers import Caller
from gpuproj._cuda.gpu import MOST_THREADS
from gpuproj._cuda.model import DeviceModel
from gpuproj._cuda.room import points_a_block, room_for
from gpuproj._cuda.structs import Struct, output, table
from gpuproj._model.bounds import Bounds
from gpuproj._prepare.reduction import Model


class Handing(NamedTuple):
    """What a layer wants of a call, beside the sides."""

    x: bool = False
    multipliers: bool = False
    statuses: bool = False
    narrow: str = ""  # the half format that its x is rounded to

    def outputs(
        self, make: Callable[[str, tuple[int, ...], Any], Any], m: int, n: int, dtype: Any
    ) -> dict[str, Any]:
        """`make` takes a name, the shape for one point and a dtype."""
        kinds = (
            (self.x, "layer x", (n,), dtype),
            (self.multipliers, "layer multipliers", (m,), dtype),
            (self.statuses, "statuses", (), np.int8),
            (True, "sides", (m + n,), np.int8),
        )
        return {kind[0]: make(*kind) for is_wanted, *kind in kinds if is_wanted}  # type: ignore[misc]


def hand_over(
    model: DeviceModel,
    parts: Mapping[str, Any],
    count: int,
    outputs: Mapping[str, Any],
    narrow: str = "",
    reports: Any = None,
) -> None:
    """`parts` have x for "Y" and the multipliers for "warm_start", beside the call's own."""
    m, n, cupy = model.matrix.m, model.matrix.n, model.gpu.cupy
    names = "Y", "warm_start", "penalty", *Bounds._fields
    tables: dict[str, Any] = {name: table(cupy, parts[name]) for name in names if name in parts}
    own = [
        (n if name in ("Y", "lower", "upper") else m, each.fields["is_single"])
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
    grid, room = (-(-count // points), MOST_THREADS // 2), room_for(0, own, points).bytes
    arguments = model.struct, model.given(tables, count), handed, points, room > 0
    model.gpu.launch("handover", "hand_over", *grid, *arguments, room=room)


def handed_for(
    caller: Caller, model: Model, answers: Batch, handing: Handing, reports: Any = None
) -> dict[str, Any]:
    """The same outside a launch plan. The statuses need `reports`."""
    found, gpu, count = {}, caller.gpu, answers.count

    def make(name: str, ending: tuple[int, ...], dtype: Any) -> Any:
        found[name], _ = caller.allocate(name, (*answers.shape, *ending), np.dtype(dtype).char)
        return caller.as_cupy(found[name]).reshape(count, *ending)

    outputs = handing.outputs(make, answers.m, answers.n, answers.dtype)
    parts, own = answers.parts(slice(0, count)), gpu.kept(model, DeviceModel, model)
    hand_over(own, parts, count, outputs, handing.narrow, reports)
    return found
