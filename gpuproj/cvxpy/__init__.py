"""CVXPY's quadratic and linear programs, as layers and for batches. It needs the extra [cvxpy]."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from gpuproj._base.extras import requiring as _requiring

with _requiring("cvxpy"):
    import cvxpy as _cvxpy  # noqa: F401

from gpuproj.cvxpy._solve import solve

__all__ = ["JaxLayer", "TorchLayer", "solve"]

if _TYPE_CHECKING:
    from gpuproj.cvxpy._jax import JaxLayer
    from gpuproj.cvxpy._torch import TorchLayer


def __getattr__(name: str) -> object:
    """Load a layer on its first use, since it brings its library."""
    if module := {"TorchLayer": "_torch", "JaxLayer": "_jax"}.get(name):
        return getattr(_importlib.import_module(f"gpuproj.cvxpy.{module}"), name)
    raise AttributeError(f"module 'gpuproj.cvxpy' has no attribute {name!r}")
