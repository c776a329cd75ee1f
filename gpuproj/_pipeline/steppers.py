"""The steps of `minimize`, on the device that has its rows."""

from collections.abc import Mapping

import numpy as np

from gpuproj._base.types import AnyArray
from gpuproj._call.descent import Rows, Slots, Stepper
from gpuproj._cpu.descent import HostStepper
from gpuproj._cuda.descent import DeviceStepper
from gpuproj._cuda.gpu import Gpu
from gpuproj._pipeline.core import Core


def stepper_for(
    core: Core, given: Mapping[str, AnyArray], rows: Rows, slots: Slots, gpu: Gpu | None
) -> Stepper:
    """Make the stepper for a descent, `given` its own bounds and matrices, and its starts as Y."""
    engine, batch = core.engines.batch_of(given, gpu.cupy if gpu else np)
    if gpu:
        return DeviceStepper(gpu, engine.model, batch, rows, slots)
    return HostStepper(engine.model, batch, rows, slots)
