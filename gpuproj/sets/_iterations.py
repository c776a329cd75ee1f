"""The outer iterations. Each yields a new point, and returns once the last one is in every set."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gpuproj._base.types import Floats
from gpuproj._model.polyhedron import Polyhedron
from gpuproj.sets._active_set import ActiveSet
from gpuproj.sets._box_step import cut_within_box
from gpuproj.sets._shapes import Cut, Cutter, Faces

Allowance = Callable[[Floats], float]  # how far outside a set a point still counts as inside


def _violated_cuts(
    cutters: Sequence[Cutter], active: ActiveSet, allowed: Allowance
) -> Iterator[Cut]:
    """Visit the sets in turn for violated cuts, until a whole round finds x inside them all."""
    turn = inside = 0
    while inside < len(cutters):
        cut = cutters[turn % len(cutters)](active.x)
        turn, inside = turn + 1, inside + 1
        if cut is not None and (cut.depth(active.x) > allowed(active.x) or not cut.normal.any()):
            inside = 0
            yield cut


def best_approximation(
    cutters: Sequence[Cutter], active: ActiveSet, allowed: Allowance
) -> Iterator[Floats]:
    """Yield the iterates of Algorithm 3.1, which approach the nearest point."""
    for cut in _violated_cuts(cutters, active, allowed):
        active.step(cut)
        yield active.x


def set_intersection(
    cutters: Sequence[Cutter], box: Polyhedron | None, active: ActiveSet, allowed: Allowance
) -> Iterator[Floats]:
    """Yield the iterates of Algorithm 3.4, with the step of 5.1 wherever x is in the box."""
    for cut in _violated_cuts(cutters, active, allowed):
        if box and cut.normal.any():
            inside = np.clip(active.x, box.lower, box.upper)
            if np.abs(inside - active.x).max() <= allowed(active.x):
                cut = cut_within_box(box, inside, cut)
        active.degenerate_step(cut)
        yield active.x


def _next_violated(
    slabs: Faces, x: Floats, last: int, allowance: float
) -> tuple[int, float] | None:
    """Find the next slab after `last`, cyclically, that x is outside of, and x's level in it."""
    levels = slabs.levels(x)
    outside = np.flatnonzero(np.maximum(slabs.least - levels, levels - slabs.most) > allowance)
    if not len(outside):
        return None
    k = int(outside[np.searchsorted(outside, last, "right") % len(outside)])
    return k, levels[k]


def art3(slabs: Faces, x: Floats, allowed: Allowance) -> Iterator[Floats]:
    """Reflect x in a face that is near, or else move it to the slab's middle (Algorithm 6.1)."""
    k = -1
    while found := _next_violated(slabs, x, k, allowed(x)):
        k, level = found
        face = slabs.side(k, level)
        depth = face.depth(x)
        x = x + (depth + min(depth, (slabs.most[k] - slabs.least[k]) / 2)) * face.normal
        yield x


def extended_art(slabs: Faces, active: ActiveSet, allowed: Allowance) -> Iterator[Floats]:
    """Run Algorithm 6.4 with its preferred steps. `active.x` is the projection of `origin`."""
    origin = reflected = active.x
    k, widths = -1, dict[bytes, float]()
    while found := _next_violated(slabs, reflected, k, allowed(reflected)):
        k, level = found
        face, width = slabs.side(k, level), slabs.most[k] - slabs.least[k]
        is_near = face.depth(reflected) <= width / 2
        if face.depth(active.x) <= allowed(active.x):  # cases 3 and 5
            origin = reflected
            active.restart(origin)
            active.degenerate_step(face)
        elif is_near:  # case 2
            active.step(face)
        else:  # case 4
            origin = active.x
            active.degenerate_step(face)
        widths[face.normal.tobytes()] = width
        keys = [cut.normal.tobytes() for cut in active.cuts]
        widths = {key: widths.get(key, 0) for key in keys}
        # Remark 6.3: go on past the projection, at most halfway through any active slab.
        move = active.x - origin
        rates = np.array([cut.normal @ move for cut in active.cuts])
        rooms = np.array([widths[key] for key in keys])
        reach = (rooms[rates > 0] / rates[rates > 0]).min(initial=np.inf)
        reflected = active.x + min(reach / 2, 1) * move
        yield reflected
