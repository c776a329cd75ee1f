"""Presolve and scaling: what both engines start from."""
