"""Intersections of convex sets, by supporting half-spaces and quadratic programs (Pang)."""
