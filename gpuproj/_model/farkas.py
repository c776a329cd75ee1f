"""The check of an emptiness certificate on the caller's own data."""

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import Floats, Mask
from gpuproj._model.bounds import Bounds
from gpuproj._model.matrix import Products

# An unbounded variable may feel this much pull from a ray, relative to its own column's terms. The
# ray is then exact for a matrix whose entries differ by that share.
LEAK = 1e-10
# The shares of a ray's largest entry, up to which the others may be its method's rounding.
NOISE_LEVELS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-7)
MOST_REFINEMENTS = 16


def proves_empty(A: Products, bounds: Bounds, rays: Floats) -> Mask:
    """Tell for each ray r whether r'b > r'A x for every b and x within their bounds."""
    return _margins(A, bounds, rays) > 0


def as_proofs(A: Products, bounds: Bounds, rays: Floats) -> Floats:
    """Clean the rays that a method has found until they are proofs, or else make them zero."""
    rays, is_open = rays.copy(), ~proves_empty(A, bounds, rays)
    if not is_open.any():
        return rays
    given = rays.copy()
    with np.errstate(all="ignore"):
        sizes = np.abs(rays) * abs(A).activity(np.ones((len(rays), bounds.lower.shape[-1])))
        shares = sizes / sizes.max(axis=1, keepdims=True)
    for level in NOISE_LEVELS:
        if is_open.any():
            rays[is_open[:, None] & (shares <= level)] = 0
            is_open &= ~proves_empty(A, bounds, rays)
    if not is_open.any():
        return rays
    for point in np.flatnonzero(is_open & np.isfinite(given).all(axis=1)).tolist():
        own = Bounds(*(side if side.ndim == 1 else side[point] for side in bounds))
        rays[point] = _without_leaks(A.of_point(point), own, given[point])
    rays[is_open & ~proves_empty(A, bounds, rays)] = 0
    return rays


def _without_leaks(A: sp.csr_array, bounds: Bounds, ray: Floats) -> Floats:
    """Change each entry by the least share, so that the ray pulls on no unbounded variable."""
    from scipy.sparse.linalg import splu

    is_balanced = np.zeros(A.shape[1], bool)
    for _ in range(MOST_REFINEMENTS):
        pull, terms = ray @ A, np.abs(ray) @ abs(A)
        is_unbounded = np.isinf(np.where(pull > 0, bounds.upper, bounds.lower))
        if not (leaks := is_unbounded & (np.abs(pull) > LEAK * terms)).any():
            break
        if (leaks & is_balanced).any():  # nearly parallel columns, which only zeros can balance
            ray = ray * (abs(A) @ (leaks & is_balanced) == 0)
            is_balanced &= ~leaks
            continue
        is_balanced = (is_balanced | is_unbounded) & (terms > 1e-300)
        rows, columns = np.flatnonzero(ray), np.flatnonzero(is_balanced)
        B = sp.csr_array(A[rows][:, columns] * ray[rows, None] / terms[columns])
        shift = -1e-14 * sp.eye_array(len(columns))
        factor = splu(sp.block_array([[sp.eye_array(len(rows)), B], [B.T, shift]], format="csc"))
        kept = np.ones(len(rows))
        for _ in range(3):
            kept -= factor.solve(np.r_[np.zeros(len(rows)), kept @ B])[: len(rows)]
        ray[rows] *= kept * (kept > 1e-6)
    return ray


def row_sizes(A: Products, bounds: Bounds, x: Floats) -> Floats:
    """Return the sum of each row's |a x|, or the least that the bounds allow for that sum."""
    with np.errstate(invalid="ignore", over="ignore"):
        terms = np.nan_to_num(abs(A).activity(np.abs(x)), posinf=0)
    return np.maximum(terms, np.maximum(bounds.row_lower, -bounds.row_upper))


def shortfall(A: Products, bounds: Bounds, rays: Floats, sizes: Floats) -> Floats:
    """Return the share of its size by which some row must be missed, as far as each ray shows."""
    with np.errstate(all="ignore"):
        return _margins(A, bounds, rays) / (np.abs(rays) * sizes).sum(axis=1)


def _margins(A: Products, bounds: Bounds, rays: Floats) -> Floats:
    with np.errstate(invalid="ignore", over="ignore"):
        pull = A.pull(rays)
        reach = np.where(pull > 0, bounds.upper, bounds.lower)
        noise = LEAK * abs(A).pull(np.abs(rays))
        counts = (pull != 0) & ~(np.isinf(reach) & (np.abs(pull) <= noise))
        columns = np.where(counts, pull * reach, 0)
        rows = np.where(rays != 0, rays * np.where(rays > 0, *bounds[:2]), 0)
        # The margin must survive another order of summation.
        rounding = 1e-14 * (np.abs(rows).sum(axis=1) + np.abs(columns).sum(axis=1))
        return rows.sum(axis=1) - columns.sum(axis=1) - rounding
