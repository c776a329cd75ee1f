"""One call, from batch to result, on either device.

The names here are all that the layers above may use of this one, and of the engines below it.
"""

from gpuproj._cpu.knapsack import Knapsack
from gpuproj._cuda.runtime import as_array_of, gpu_holding, load_cupy
from gpuproj._derivatives.faces import Sides
from gpuproj._derivatives.vjp import vector_jacobian
from gpuproj._pipeline.choice import choose_gpu
from gpuproj._pipeline.core import Core
from gpuproj._pipeline.projector import Projector, core_of

__all__ = [
    "Core",
    "Knapsack",
    "Projector",
    "Sides",
    "as_array_of",
    "choose_gpu",
    "core_of",
    "gpu_holding",
    "load_cupy",
    "vector_jacobian",
]
