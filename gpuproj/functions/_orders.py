"""Projections that come down to isotonic regression.

The ranks and the sorting are those of Blondel, Teboul, Berthet and Djolonga (2020).
"""

import math
from typing import Any

from gpuproj._base.public import public
from gpuproj._base.types import AnyArray
from gpuproj.functions._arrays import Arrays
from gpuproj.functions._libraries import arrays_of


@public("gpuproj.functions")
def isotonic(y: AnyArray, weights: AnyArray = None, axis: int = -1, backward: str = "exact") -> Any:
    """Return the nearest sequences that never fall along `axis`.

    `weights` are a vector along that axis, or broadcast against y.
    """
    points, own = (arrays := arrays_of(y)).along(axis), {}
    if weights is not None:
        if (weights := arrays.wide(weights)).ndim > 1:
            weights = arrays.along(axis, arrays.xp.broadcast_to(weights, arrays.y.shape))
        own["weights"] = weights
    return arrays.restored(_rising(arrays, points, backward, **own), axis)


@public("gpuproj.functions")
def soft_rank(y: AnyArray, strength: AnyArray = 1, axis: int = -1, backward: str = "exact") -> Any:
    """Project y / `strength` onto the permutahedron of 1 to n, along `axis`.

    The least entry gets the least rank. -inf is a mask: it gets 0, and the others count from 1.
    """
    points = (arrays := arrays_of(y)).widened(arrays.along(axis))
    if 0 in points.shape:
        return arrays.y
    xp, order = arrays.xp, arrays.xp.argsort(points, -1)
    is_open = (ordered := arrays.take(points, order)) != -math.inf
    ranks = arrays.cast(is_open, points.dtype).cumsum(-1)
    gaps = xp.where(is_open, ordered, 0) / _checked(arrays, strength, points) - ranks
    # Below all others, a mask is pooled with none.
    gaps = xp.where(is_open, gaps, -2 * xp.abs(xp.amin(arrays.fixed(gaps), -1))[..., None] - 1)
    found = xp.where(is_open, ranks + (gaps - _rising(arrays, gaps, backward)), 0)
    return arrays.restored(arrays.put(found, order), axis)


@public("gpuproj.functions")
def soft_sort(y: AnyArray, strength: AnyArray = 1, axis: int = -1, backward: str = "exact") -> Any:
    """Sort along `axis`, from the least, with no step between neighbours over 1 / `strength`."""
    points = (arrays := arrays_of(y)).widened(arrays.along(axis))
    ordered = arrays.take(points, arrays.xp.argsort(points, -1))
    gaps = arrays.xp.ones_like(points).cumsum(-1) / _checked(arrays, strength, points) - ordered
    return arrays.restored(ordered + (gaps - _rising(arrays, gaps, backward)), axis)


def _rising(arrays: Arrays, points: AnyArray, backward: str, **own: AnyArray) -> AnyArray:
    if 0 in points.shape or points.shape[-1] == 1:
        return 1 * points
    return arrays.project("rising", (points.shape[-1],), backward, points, **own)


def _checked(arrays: Arrays, strength: AnyArray, points: AnyArray) -> AnyArray:
    """Check a number, or an array with a value for each slice."""
    if isinstance(strength, int | float):
        is_wrong = not 0 < strength < math.inf
    else:
        strength = arrays.cast(arrays.wide(strength), points.dtype)[..., None]
        is_wrong = arrays.is_readable(strength) and bool((strength <= 0).any())
    if is_wrong:
        raise ValueError("strength must be positive and finite")
    return strength
