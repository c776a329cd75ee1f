"""The check of an emptiness certificate on the caller's own data."""

import numpy as np

from gpuproj._base.types import Floats, Mask
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Products

# An unbounded variable may feel this much pull from a ray, relative to the largest column's terms.
LEAK = 1e-10


def proves_empty(A: Products, bounds: Bounds, rays: Floats) -> Mask:
    """For each ray r, whether r'b > r'A x for every b and x within their bounds."""
    return _margins(A, bounds, rays) > 0


def row_sizes(A: Products, bounds: Bounds, x: Floats) -> Floats:
    """The sum of each row's |a x|, or the least that its bounds leave that."""
    with np.errstate(invalid="ignore", over="ignore"):
        terms = np.nan_to_num(abs(A).activity(np.abs(x)), posinf=0)
    return np.maximum(terms, np.maximum(bounds.row_lower, -bounds.row_upper))


def shortfall(A: Products, bounds: Bounds, rays: Floats, sizes: Floats) -> Floats:
    """The share of its size by which some row must be missed, as far as each ray shows."""
    with np.errstate(all="ignore"):
        return _margins(A, bounds, rays) / (np.abs(rays) * sizes).sum(axis=1)


def _margins(A: Products, bounds: Bounds, rays: Floats) -> Floats:
    with np.errstate(invalid="ignore", over="ignore"):
        pull = A.pull(rays)
        reach = np.where(pull > 0, bounds.upper, bounds.lower)
        noise = LEAK * abs(A).pull(np.abs(rays)).max(axis=1, keepdims=True)
        counts = (pull != 0) & ~(np.isinf(reach) & (np.abs(pull) <= noise))
        columns = np.where(counts, pull * reach, 0)
        rows = np.where(rays != 0, rays * np.where(rays > 0, *bounds[:2]), 0)
        # The margin must survive another order of summation.
        rounding = 1e-14 * (np.abs(rows).sum(axis=1) + np.abs(columns).sum(axis=1))
        return rows.sum(axis=1) - columns.sum(axis=1) - rounding
