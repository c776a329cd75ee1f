"""Work done once for a polyhedron: presolve, scaling, and the way back."""
