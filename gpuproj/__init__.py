"""Certified projection of many points onto one sparse polyhedron."""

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
    "project",
]
