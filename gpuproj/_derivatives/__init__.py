"""Derivatives of the projection. It is affine on each face, so they follow from the active set."""
