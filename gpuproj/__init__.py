"""Certified projection of many points onto one sparse polyhedron."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from gpuproj._polyhedron import Polyhedron
from gpuproj._projector import Projector, project
from gpuproj._result import Result
from gpuproj._status import Status, UnsolvedError, UnsolvedWarning

__version__ = "0.1.0"

__all__ = [
    "Polyhedron",
    "Projector",
    "Result",
    "Status",
    "UnsolvedError",
    "UnsolvedWarning",
    "linprog",
    "minimize",
    "project",
]

if _TYPE_CHECKING:
    from gpuproj._linprog import linprog
    from gpuproj._minimize import minimize


def __getattr__(name: str) -> object:
    """What is built on the core loads on first use, since it brings heavy imports."""
    if name in ("dask", "jax", "sets", "svm", "torch"):
        return _importlib.import_module(f"gpuproj.{name}")
    if name in ("linprog", "minimize"):
        return getattr(_importlib.import_module(f"gpuproj._{name}"), name)
    raise AttributeError(f"module 'gpuproj' has no attribute {name!r}")
