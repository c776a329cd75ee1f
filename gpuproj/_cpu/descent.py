"""The steps of `minimize`, on the host."""

from gpuproj import _native
from gpuproj._base.arrays import as_table
from gpuproj._base.types import AnyArray, Mask
from gpuproj._call.batch import Batch
from gpuproj._call.descent import ENDING, RUNNING, Rows, Slots
from gpuproj._cpu.certificate import given_on
from gpuproj._prepare.reduction import Model


class HostStepper:
    def __init__(self, model: Model, batch: Batch, rows: Rows, slots: Slots) -> None:
        self._rows, self._slots = rows, slots
        given = given_on(model, batch.chunk(slice(0, batch.count)))
        self._native = _native.Descent(given, rows.rules, rows.states, rows.memory, *slots)

    def review(self, values: AnyArray, gradients: AnyArray, hints: AnyArray) -> bool:
        hints = None if hints is None else as_table(hints)
        return self._native.review(as_table(values), as_table(gradients), hints)

    def advance(
        self, targets: AnyArray, multipliers: AnyArray, errors: AnyArray, is_basic: AnyArray
    ) -> int:
        return self._native.advance(targets, multipliers, errors, is_basic)

    def running(self) -> Mask:
        found: Mask = self._rows.states[self._slots.rows, ENDING] == RUNNING
        return found
