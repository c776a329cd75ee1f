"""Which array library a call's points belong to."""

import sys

import numpy as np

from gpuproj._base.arrays import real_array
from gpuproj._base.types import AnyArray
from gpuproj.functions._arrays import Arrays, JaxArrays


def arrays_of(y: AnyArray) -> Arrays:
    """Choose by `isinstance` alone, which PyTorch's compiler can follow."""
    if "torch" in sys.modules and isinstance(y, sys.modules["torch"].Tensor):
        from gpuproj.functions._tensors import Tensors

        return Tensors(y)
    if isinstance(y, getattr(sys.modules.get("jax"), "Array", ())):
        return JaxArrays(y, sys.modules["jax"].numpy)
    if isinstance(y, getattr(sys.modules.get("cupy"), "ndarray", ())):
        return Arrays(y, sys.modules["cupy"])
    return Arrays(real_array("y", y), np)
