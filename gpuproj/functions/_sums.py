"""Projections onto sets with given sums."""

import math
from typing import Any

from gpuproj._base.public import public
from gpuproj._base.types import AnyArray
from gpuproj.functions._arrays import TOL, Arrays
from gpuproj.functions._libraries import arrays_of

FINITE_MASK = -3e38
MOST_MISMATCH = 1e-5  # between the marginals' sums. Float32 leaves far less
SINGLE_TOL = 1e-6  # where the marginals cannot be made to agree in float64


@public("gpuproj.functions")
def sparsemax(y: AnyArray, axis: int = -1, total: AnyArray = 1, backward: str = "exact") -> Any:
    """Project each slice along `axis` onto x >= 0 with the sum `total`. -inf is a mask.

    `total` is a number, or has a value for each slice.
    """
    points = (arrays := arrays_of(y)).along(axis)
    xp, total = arrays.xp, _for_each_slice(arrays, "total", total, points)
    if 0 in points.shape:
        return arrays.y
    own: dict[str, Any] = {}
    if arrays.may_have_masks(points):
        has_any = xp.amax(arrays.fixed(points), -1)[..., None] != -math.inf
        if not (arrays.is_readable(has_any) and has_any.all()):
            total = has_any * arrays.wide(total)
        if backward == "exact":
            points = arrays.at_least(arrays.widened(points), FINITE_MASK)
        else:  # x must not be drawn toward a mask
            points, own = _with_masks_as_bounds(arrays, points, math.inf)
    if not (isinstance(total, int) and total == 1):
        own |= {"row_lower": total, "row_upper": total}
    x = arrays.project("simplex", (points.shape[-1],), backward, points, **own)
    return arrays.restored(x, axis)


@public("gpuproj.functions")
def top_k(y: AnyArray, k: AnyArray, axis: int = -1, backward: str = "exact") -> Any:
    """Project each slice along `axis` onto 0 <= x <= 1 with the sum `k`. -inf is a mask.

    A slice with fewer than `k` entries that are not masked gets ones at all of them.
    """
    points = (arrays := arrays_of(y)).along(axis)
    xp, k = arrays.xp, _for_each_slice(arrays, "k", k, points, points.shape[-1])
    own: dict[str, Any] = {}
    if 0 in points.shape:
        return arrays.y
    if arrays.may_have_masks(points):
        is_open, k = points != -math.inf, arrays.wide(k)
        count = arrays.wide(is_open.sum(-1)[..., None])
        k = xp.where((k > count) & (k <= points.shape[-1]), count, k)
        points, own = _with_masks_as_bounds(arrays, points, 1.0)
    sizes = (points.shape[-1],)
    x = arrays.project("capped simplex", sizes, backward, points, row_lower=k, row_upper=k, **own)
    return arrays.restored(x, axis)


@public("gpuproj.functions")
def l1_ball(y: AnyArray, radius: AnyArray, axis: int = -1, backward: str = "exact") -> Any:
    """Project each slice along `axis` onto the ball in which the sum of |x| is at most `radius`."""
    points = (arrays := arrays_of(y)).along(axis)
    xp, radius = arrays.xp, _for_each_slice(arrays, "radius", radius, points)
    if 0 in points.shape:
        return arrays.y
    sizes = xp.abs(points)
    x = arrays.project("solid simplex", (points.shape[-1],), backward, sizes, row_upper=radius)
    # Inside the ball, zero is no kink.
    is_inside = arrays.widened(sizes).sum(-1)[..., None] < radius
    return arrays.restored(xp.where(is_inside & (points == 0), points, xp.sign(points) * x), axis)


@public("gpuproj.functions")
def transport(
    y: AnyArray, rows: AnyArray = None, columns: AnyArray = None, backward: str = "exact"
) -> Any:
    """Project each matrix on the last two axes onto x >= 0 with those sums. -inf is a mask.

    By default each row sums to 1. A marginal that is not given shares the other's total equally.
    """
    y = (arrays := arrays_of(y)).y
    if y.ndim < 2:
        raise ValueError(f"y must have shape (..., rows, columns), not {tuple(y.shape)}")
    if 0 in y.shape:
        return y
    (*leading, height, width), is_open = y.shape, None
    own: dict[str, Any] = {}
    points = y.reshape(*leading, height * width)
    if arrays.may_have_masks(y):
        is_open, (points, own) = y != -math.inf, _with_masks_as_bounds(arrays, points, math.inf)
    if own or rows is not None or columns is not None:
        own["row_lower"] = own["row_upper"] = _marginals(arrays, rows, columns, is_open)
    tol = TOL if arrays.has_doubles or not own else SINGLE_TOL
    x = arrays.project("transport", (height, width), backward, points, tol, **own)
    return arrays.restored(x.reshape(*x.shape[:-1], height, width), -1)


def _marginals(arrays: Arrays, rows: AnyArray, columns: AnyArray, is_open: AnyArray) -> AnyArray:
    """Join the sums of the rows and of the columns, once they agree to rounding."""
    xp, sums = arrays.xp, []
    for name, given, axis in (("rows", rows, -2), ("columns", columns, -1)):
        length, own = arrays.y.shape[axis], arrays.wide(1 if given is None else given)
        if own.ndim and own.shape[-1] not in (1, length):
            raise ValueError(f"{name} must have shape (..., {length}), not {tuple(own.shape)}")
        if given is not None:
            _require_within(arrays, name, own, math.inf)
        own = xp.broadcast_to(own, (*own.shape[:-1], length))
        sums.append(own if is_open is None else own * is_open.any(-3 - axis))
    totals = [each.sum(-1)[..., None] for each in sums]
    moved = 0 if rows is None and columns is not None else 1
    share = totals[1 - moved] / xp.where(totals[moved] > 0, totals[moved], 1)
    if rows is not None and columns is not None:
        rounding = max(MOST_MISMATCH, *(2 * _epsilon_of(each) for each in (rows, columns)))
        agrees = xp.abs(totals[0] - totals[1]) <= rounding * totals[1]
        if arrays.is_readable(agrees) and not agrees.all():
            first = [
                float(xp.broadcast_to(arrays.fixed(each), agrees.shape)[~agrees][0])
                for each in totals
            ]
            raise ValueError(
                f"rows add up to {first[0]:.8g} and columns to {first[1]:.8g}, but they must agree"
            )
        share = xp.where(agrees, share, 1)  # the others are then proved empty
    sums[moved] = sums[moved] * share
    leading = (sums[0][..., 0] + sums[1][..., 0]).shape
    return xp.concatenate([xp.broadcast_to(each, (*leading, each.shape[-1])) for each in sums], -1)


def _epsilon_of(value: AnyArray) -> float:
    is_half = getattr(getattr(value, "dtype", None), "itemsize", 8) == 2
    return 2.0**-8 if is_half else 0.0


def _with_masks_as_bounds(arrays: Arrays, y: AnyArray, upper: float) -> tuple[Any, dict[str, Any]]:
    is_open, where = y != -math.inf, arrays.xp.where
    return where(is_open, y, 0), {"upper": where(is_open, upper, 0.0)}


def _for_each_slice(
    arrays: Arrays, name: str, value: AnyArray, points: AnyArray, most: float = math.inf
) -> AnyArray:
    """Check a number, or an array with a value for each slice, and make that a row's bound."""
    if not isinstance(value, int | float):
        value = arrays.wide(value)
        leading = points.shape[:-1]
        pairs = zip(value.shape[::-1], leading[::-1], strict=False)
        if value.ndim > len(leading) or any(own not in (1, full) for own, full in pairs):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but the slices have {tuple(leading)}"
            )
        value = value[..., None]
    _require_within(arrays, name, value, most)
    return value


def _require_within(arrays: Arrays, name: str, value: AnyArray, most: float) -> None:
    if isinstance(value, int | float):
        if 0 <= value <= most:
            return
    elif not arrays.is_readable(value) or not (is_wrong := (value < 0) | (value > most)).any():
        return
    else:
        value = float(arrays.fixed(value)[is_wrong][0])
    limit = "" if most == math.inf else f", and at most the length, {most}"
    raise ValueError(f"{name} is {value}; it must be at least 0{limit}")
