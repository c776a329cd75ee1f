"""One call, from batch to result, on either device.

The names here are all that the layers above may use of this one, and of the engines below it.
"""

from gpuproj._cpu.knapsack import Knapsack
from gpuproj._cuda.callers import LAYER_OUTPUTS, SCRATCH, CallMode
from gpuproj._cuda.faces import FORCES, MOVES
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.handover import RequestedOutputs
from gpuproj._cuda.layouts import Layout
from gpuproj._cuda.matrix import DeviceMatrix
from gpuproj._cuda.runtime import (
    adopted,
    as_array_of,
    gpu_holding,
    has_cupy,
    library_on,
    load_cupy,
    on_stream,
)
from gpuproj._derivatives import rules
from gpuproj._derivatives.faces import LOST
from gpuproj._pipeline.choice import warn_of_detour
from gpuproj._pipeline.core import Core
from gpuproj._pipeline.derivatives import solve_faces
from gpuproj._pipeline.inward import NOT_LINEAR, inward_gradient, is_inward
from gpuproj._pipeline.layers import planned_bytes, project_for_layer
from gpuproj._pipeline.portable import core_from_bytes, core_to_bytes
from gpuproj._pipeline.projector import Projector, core_of, split_norms
from gpuproj._pipeline.steppers import stepper_for

__all__ = [
    "FORCES",
    "LAYER_OUTPUTS",
    "LOST",
    "MOVES",
    "NOT_LINEAR",
    "SCRATCH",
    "CallMode",
    "Core",
    "DeviceMatrix",
    "Gpu",
    "Knapsack",
    "Layout",
    "Projector",
    "RequestedOutputs",
    "adopted",
    "as_array_of",
    "core_from_bytes",
    "core_of",
    "core_to_bytes",
    "gpu_holding",
    "has_cupy",
    "inward_gradient",
    "is_inward",
    "library_on",
    "load_cupy",
    "on_stream",
    "planned_bytes",
    "project_for_layer",
    "rules",
    "solve_faces",
    "split_norms",
    "stepper_for",
    "warn_of_detour",
]
