"""Certified projection of many points onto one sparse polyhedron."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from gpuproj import _moved
from gpuproj._base.memory import loading_libraries as _loading_libraries

with _loading_libraries():
    from gpuproj._call.result import Result
    from gpuproj._call.stats import Stats
    from gpuproj._call.status import Status, UnsolvedError, UnsolvedWarning
    from gpuproj._derivatives.vjp import Gradients
    from gpuproj._model.conflict import Conflict, Limit
    from gpuproj._model.low_rank import LowRank
    from gpuproj._model.polyhedron import Polyhedron
    from gpuproj._pipeline.projector import Projector, project

__version__ = "0.3.0"

__all__ = [
    "Conflict",
    "Gradients",
    "Limit",
    "LinearResult",
    "LowRank",
    "Polyhedron",
    "Projector",
    "Result",
    "Stats",
    "Status",
    "UnsolvedError",
    "UnsolvedWarning",
    "linprog",
    "minimize",
    "project",
    "scipy_method",
]

_moved.register_old_paths()

if _TYPE_CHECKING:
    from gpuproj._linprog import LinearResult, linprog
    from gpuproj._minimize import minimize
    from gpuproj._minimize.scipy_method import scipy_method


def __getattr__(name: str) -> object:
    """Load what is built on the core on its first use, since it brings heavy imports."""
    if name in ("cvxpy", "dask", "functions", "jax", "sets", "svm", "torch"):
        return _importlib.import_module(f"gpuproj.{name}")
    if name in ("LinearResult", "linprog"):
        return getattr(_importlib.import_module("gpuproj._linprog"), name)
    if name == "minimize":
        return _importlib.import_module("gpuproj._minimize").minimize
    if name == "scipy_method":
        return _importlib.import_module("gpuproj._minimize.scipy_method").scipy_method
    raise AttributeError(f"module 'gpuproj' has no attribute {name!r}")
