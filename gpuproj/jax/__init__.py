"""The projection as a JAX function."""

from gpuproj.jax._layer import projection

__all__ = ["projection"]
