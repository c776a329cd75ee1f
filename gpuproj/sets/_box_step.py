"""Algorithm 5.1: the projection of a point of a box onto the box and one half-space."""

import numpy as np

from gpuproj._base.types import Floats
from gpuproj._model.polyhedron import Polyhedron
from gpuproj.sets._active_set import Contradiction
from gpuproj.sets._shapes import Cut, box_cut


def cut_within_box(box: Polyhedron, x: Floats, cut: Cut) -> Cut:
    """Return the deeper cut that the box and `cut` imply, through x's projection onto both."""
    point, total = x, 0.0
    while cut.depth(point) > 0:
        is_blocked = point == np.where(cut.normal > 0, box.upper, box.lower)
        direction = np.where(is_blocked, 0, cut.normal)
        if not direction.any():
            raise Contradiction([cut, Cut(*box_cut(box, -cut.normal))], np.ones(2))
        step = cut.depth(point) / (direction @ direction)
        free_point, total = point + step * direction, total + step
        point = np.clip(free_point, box.lower, box.upper)
        if (point == free_point).all():
            break
    unclipped = x + total * cut.normal
    force, offset = box_cut(box, np.clip(unclipped, box.lower, box.upper) - unclipped)
    deeper = Cut.scaled(total * cut.normal + force, total * cut.offset + offset)
    return deeper if deeper.normal.any() and deeper.depth(x) > cut.depth(x) else cut
