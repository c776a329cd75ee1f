"""Minimization of a smooth function over a polyhedron, for a batch of starts or objectives."""

from gpuproj._minimize.interface import minimize

__all__ = ["minimize"]
