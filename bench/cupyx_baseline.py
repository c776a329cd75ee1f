"""SpaRSA written with cupyx.scipy.sparse and array operations, as a user would write it."""

from typing import Any

from gpuproj import Polyhedron

MOST_STEPS = 2000
CHECK_EVERY = 16  # steps, since a look at the errors waits for the device


def baseline_sparsa(P: Polyhedron, Y: Any, tol: float) -> Any:
    """The same steps as the kernels', batch-minor and in float64. Y is a CuPy array."""
    import cupy as xp
    from cupyx.scipy.sparse import csr_matrix

    unit, norms = P._matrix.with_unit_rows()
    A, transpose = csr_matrix(unit.to_scipy()), csr_matrix(unit.to_scipy().T.tocsr())
    sides = P.row_lower / norms, P.row_upper / norms, P.lower, P.upper
    row_lower, row_upper, lower, upper = (xp.asarray(side[:, None]) for side in sides)
    y = xp.ascontiguousarray(Y.T)
    size = xp.abs(y).max(axis=0)

    def evaluate(multipliers: Any) -> tuple[Any, ...]:
        pull = transpose @ multipliers
        x = xp.clip(y + pull, lower, upper)
        activity = A @ x
        nearest = xp.clip(activity, row_lower, row_upper)
        target = xp.where(multipliers > 0, row_lower, xp.where(multipliers < 0, row_upper, nearest))
        value = ((x - y) ** 2 / 2 - x * pull).sum(axis=0) + (multipliers * target).sum(axis=0)
        return x, activity, value, xp.abs(target - activity).max(axis=0) / size

    multipliers = xp.zeros((P.shape[0], len(Y)))
    x, activity, value, error = evaluate(multipliers)
    step, values, short_steps = (
        xp.zeros(len(Y)) + 1,
        value + xp.zeros((8, 1)),
        xp.zeros((3, len(Y))) + 1e300,
    )
    for turn in range(MOST_STEPS):
        if turn % CHECK_EVERY == 0 and (error <= tol).all().get():
            break
        trial = xp.minimum(
            xp.maximum(multipliers + step * (row_lower - activity), 0),
            multipliers + step * (row_upper - activity),
        )
        trial_x, trial_activity, value, trial_error = evaluate(trial)
        move = trial - multipliers
        change = xp.where(move == 0, 0, trial_activity - activity)
        moved, curvature, response = (
            product.sum(axis=0) for product in (move**2, move * change, change**2)
        )
        accepted = (error > tol) & (
            value >= values.min(axis=0) + 1e-4 * moved / step - 1e-13 * xp.abs(value)
        )
        long_step, short_step = moved / curvature, curvature / response
        short_steps[turn % 3] = xp.where(curvature > 0, short_step, 1e300)
        spectral = xp.where(short_step < long_step / 2, short_steps.min(axis=0), long_step)
        step = xp.clip(
            xp.where(accepted, xp.where(curvature > 0, spectral, 4 * step), step / 4), 1e-12, 1e12
        )
        values[turn % 8] = xp.where(accepted, value, values[turn % 8])
        multipliers, activity = (
            xp.where(accepted, trial, multipliers),
            xp.where(accepted, trial_activity, activity),
        )
        x, error = xp.where(accepted, trial_x, x), xp.where(accepted, trial_error, error)
    return x.T
