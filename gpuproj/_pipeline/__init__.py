"""One call, from batch to result, on either device.

The names here are all that the layers above may use of this one, and of the engines below it.
"""

from gpuproj._cpu.knapsack import Knapsack
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.matrix import DeviceMatrix
from gpuproj._cuda.runtime import as_array_of, gpu_holding, library_on, load_cupy
from gpuproj._derivatives.faces import LOST
from gpuproj._pipeline.core import Core
from gpuproj._pipeline.derivatives import narrowed, project_with_sides, solve_faces
from gpuproj._pipeline.portable import core_from_bytes, core_to_bytes
from gpuproj._pipeline.projector import Projector, core_of, split_norms
from gpuproj._pipeline.steppers import stepper_for

__all__ = [
    "LOST",
    "Core",
    "DeviceMatrix",
    "Gpu",
    "Knapsack",
    "Projector",
    "as_array_of",
    "core_from_bytes",
    "core_of",
    "core_to_bytes",
    "gpu_holding",
    "library_on",
    "load_cupy",
    "narrowed",
    "project_with_sides",
    "solve_faces",
    "split_norms",
    "stepper_for",
]
