"""The projection as a PyTorch layer."""

from gpuproj.torch._layer import Projection

__all__ = ["Projection"]
