"""The polyhedron, its matrix and its bounds."""
