"""Points in the intersection of convex sets, by Pang's supporting half-spaces. See docs/sets.md."""

from gpuproj.sets._active_set import Certificate
from gpuproj.sets._intersection import Result, find_point, nearest_point
from gpuproj.sets._shapes import Ball, Box, Halfspace

__all__ = ["Ball", "Box", "Certificate", "Halfspace", "Result", "find_point", "nearest_point"]

_Result = Result  # as pickles of release 0.1 name it
