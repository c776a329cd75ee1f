"""Independent truth: the KKT conditions and Farkas' lemma in dense NumPy, and another solver."""

import numpy as np
import piqp
import scipy.sparse as sp
from hypothesis import strategies
from scipy.sparse.csgraph import connected_components

import gpuproj

seeds = strategies.integers(0, 2**32 - 1)
TINY = np.finfo(float).tiny
SIDES = ("row_lower", "row_upper", "lower", "upper")


def sides_of(P, **replaced):
    return [replaced.get(name, getattr(P, name)) for name in SIDES]


def kkt_error(P, Y, X, multipliers, weights=1.0, counts_blur=True, **bounds):
    """The relative error of docs/accuracy.md, for each point."""
    A = P.A.toarray()
    row_lower, row_upper, lower, upper = sides_of(P, **bounds)
    Y = np.asarray(Y, float)
    assert ((lower <= X) & (upper >= X)).all()
    size = np.maximum(np.abs(Y).max(axis=-1, keepdims=True), 1e-308)
    stationary = np.clip(Y + multipliers @ A / weights, lower, upper)
    errors = [np.abs(X - stationary) / (size + np.abs(multipliers) @ np.abs(A) / weights)]
    activity = X @ A.T
    gaps = np.select(
        [multipliers > 0, multipliers < 0],
        [np.abs(activity - row_lower), np.abs(activity - row_upper)],
        np.maximum(np.maximum(row_lower - activity, activity - row_upper), 0),
    )
    is_slack = (multipliers == 0) & (row_lower < activity) & (activity < row_upper)
    terms = np.abs(X) @ np.abs(A).T * ~is_slack
    largest = np.abs(A).max(axis=1)
    for unit in (1, largest + (largest == 0)):
        scale = np.maximum(size, (terms / unit).max(axis=-1, keepdims=True, initial=0))
        errors.append(gaps / unit / scale)

    pull_terms = np.abs(multipliers) @ np.abs(A) / weights
    terms = np.minimum(np.abs(Y) + pull_terms, 1e300)
    unclipped, doubt = Y + multipliers @ A / weights, 1e-13 * terms
    free = (lower - doubt <= unclipped) & (unclipped <= upper + doubt) & (lower < upper)
    labels = connected_components(sp.csr_array(A != 0).T @ sp.csr_array(A != 0))[1]

    def by_block(values, pick=np.max):
        values, found = np.broadcast_to(values, X.shape), np.empty(X.shape)
        for label in range(labels.max() + 1):
            found[..., labels == label] = pick(values[..., labels == label], axis=-1, keepdims=True)
        return found

    def least_nonzero(*sides):
        return np.minimum(*(np.where(side == 0, np.inf, np.abs(side)) for side in sides))

    row_widths = least_nonzero(row_lower, row_upper) / (largest + (largest == 0))
    widths = np.where(A != 0, row_widths[..., None], np.inf).min(axis=-2, initial=np.inf)
    width = by_block(np.minimum(widths, least_nonzero(lower, upper)), np.min)
    top, loudest = by_block(np.abs(X)), by_block(np.abs(X) + free * terms) * A.any(axis=0)
    clipped = by_block(np.abs(np.clip(Y, lower, upper))) * A.any(axis=0)
    scale = np.where(top > 1e-11 * clipped, top, np.maximum(top, np.minimum(1e-3 * clipped, width)))
    leeway = np.minimum(np.abs(Y), top) + 1e-4 * terms + 1e-5 * loudest
    sizes, drifts = np.abs(X) + free * np.minimum(leeway, scale), np.abs(X - stationary)
    with np.errstate(over="ignore"):
        errors.append(gaps / np.maximum(sizes @ np.abs(A).T, TINY))
        local = np.minimum(np.abs(X) + terms, top) + 1e-5 * loudest
        errors.append((drifts - 16e-16 * terms) / np.maximum(local, TINY))
        if counts_blur:
            blur = (scale > 0) * np.maximum(drifts, 1e-16 * loudest) / np.maximum(scale, TINY)
            rows = np.concatenate(errors[1:4], axis=-1).max(axis=-1, keepdims=True, initial=0)
            errors.append(np.maximum(blur, 10 * np.minimum(blur, rows)))
    return np.concatenate(errors, axis=-1).max(axis=-1)


def assert_certified(P, Y, result, tol=1e-9, **options):
    assert result.solved.all(), result
    assert kkt_error(P, Y, result.x, result.multipliers, **options).max(initial=0) <= 1.01 * tol


def proves_empty(P, ray, **bounds):
    row_lower, row_upper, lower, upper = sides_of(P, **bounds)
    pull = ray @ P.A.toarray()
    pull[np.abs(pull) <= 1e-10 * (np.abs(ray) @ np.abs(P.A.toarray())).max()] = 0
    demanded = sum(
        r * (a if r > 0 else b) for r, a, b in zip(ray, row_lower, row_upper, strict=True) if r
    )
    offered = sum(p * (b if p > 0 else a) for p, a, b in zip(pull, lower, upper, strict=True) if p)
    return demanded > offered


def solve_qp(P, hessian, cost, **bounds):
    """The minimizer of x'Hx / 2 + c'x over P, by PIQP."""
    A = P.A.toarray()
    row_lower, row_upper, lower, upper = sides_of(P, **bounds)
    equal = row_lower == row_upper
    ranged = ~equal & (np.isfinite(row_lower) | np.isfinite(row_upper))
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
    rows = A[equal], row_lower[equal], A[ranged], row_lower[ranged], row_upper[ranged]
    data = (np.array(part, float, order="F") for part in (hessian, cost, *rows, lower, upper))
    solver.setup(*data)
    assert solver.solve() == piqp.PIQP_SOLVED
    return solver.result.x.copy()


def reference_projection(P, Y, weights=1.0):
    weights = np.broadcast_to(weights, P.shape[1])
    return np.array([solve_qp(P, np.diag(weights), -weights * y) for y in Y])


def simplex_projection(Y, total=1.0):
    """The closed form, by sorting."""
    descending = -np.sort(-Y, axis=-1)
    levels = (np.cumsum(descending, axis=-1) - total) / np.arange(1, Y.shape[-1] + 1)
    return np.maximum(Y - levels.max(axis=-1, keepdims=True), 0)


def bounds_around(rng, centre, equal=0.2):
    """Bounds of every kind that hold `centre`: none, one-sided, ranged, touching and equal."""
    kind = rng.random((3, *np.shape(centre)))
    reach = rng.random((2, *np.shape(centre)))
    reach = np.select([kind[:2] < 0.35, kind[:2] < 0.45], [np.inf, 0], reach) * 1.0
    reach[:, kind[2] < equal] = 0
    return centre - reach[0], centre + reach[1]


def random_polyhedron(rng, m=None, n=None, density=None):
    """Never empty. It has dependent, singleton and zero rows often, and fixed variables."""
    m, n = m or rng.integers(1, 25), n or rng.integers(1, 25)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < (density or rng.uniform(0.05, 0.7)))
    if rng.random() < 0.5:
        A = np.round(2 * A)
    for i in np.flatnonzero(rng.random(m) < 0.15):
        A[i] = (
            rng.choice([-2, -1, 1, 3]) * A[rng.integers(m)] + rng.integers(2) * A[rng.integers(m)]
        )
    inside = np.round(rng.normal(size=n), 1)
    return gpuproj.Polyhedron(A, *bounds_around(rng, A @ inside), *bounds_around(rng, inside, 0.05))


def random_case(seed, count=6, **shape):
    rng = np.random.default_rng(seed)
    P = random_polyhedron(rng, **shape)
    return rng, P, 2 * rng.normal(size=(count, P.shape[1]))


def soft_projection(P, y, Q, penalty, **bounds):
    """By PIQP, with two more variables for each soft row: its breaches on either side."""
    (m, n), soft = P.shape, np.flatnonzero(np.isfinite(penalty) & (penalty > 0))
    row_lower, row_upper, lower, upper = sides_of(P, **bounds)
    row_lower, row_upper = np.where(penalty > 0, [row_lower, row_upper], [[-np.inf], [np.inf]])
    breaches, zeros = np.eye(m)[:, soft], np.zeros(2 * len(soft))
    A = np.hstack([P.A.toarray(), breaches, -breaches])
    lifted = gpuproj.Polyhedron(
        A, row_lower, row_upper, np.r_[lower, zeros], np.r_[upper, zeros + np.inf]
    )
    cost = np.r_[-Q @ y, penalty[soft], penalty[soft]]
    return solve_qp(lifted, np.pad(Q, (0, len(zeros))), cost)[:n]


def random_metrics(rng, *shape):
    B = rng.normal(size=(*shape, shape[-1]))
    return B @ B.swapaxes(-1, -2) / shape[-1] + 0.1 * np.eye(shape[-1])
