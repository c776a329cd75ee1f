import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)

from gpuproj import Status, scipy_method

ROWS = [LinearConstraint([[1, 2]], ub=1), LinearConstraint([[2, 1]], 1, 1)]
BOX = Bounds([0, -0.5], [1, 2])


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (rosen, rosen_der),
        (lambda x: (rosen(x), rosen_der(x)), True),
        (rosen, None),
        (rosen, "3-point"),
    ],
)
@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"bounds": [(None, 0.5), (0, None)]},
        {"bounds": BOX, "constraints": ROWS},
        {"constraints": ROWS[0]},
    ],
)
def test_agrees_with_slsqp(fun, jac, rules):
    known = minimize(rosen, [0.5, 0], jac=rosen_der, method="SLSQP", tol=1e-14, **rules)
    found = minimize(fun, [0.5, 0], jac=jac, method=scipy_method, **rules)
    assert found.success
    assert_allclose(found.x, known.x, atol=1e-5)
    assert (type(found.fun), type(found.nit), found.status) == (float, int, 0)


def test_differences_stay_within_the_bounds_and_args_arrive():
    def fun(x, goal):
        assert 0 <= x[0] <= 1e-7
        assert x[2] == 3
        return ((x - goal) ** 2).sum()

    found = minimize(
        fun, [0, 0, 0], ([-1, 2, 0],), scipy_method, bounds=[(0, 1e-7), (0, 5), (3, 3)]
    )
    assert_allclose(found.x, [0, 2, 3], atol=1e-6)


def test_both_kinds_of_callback_and_tol():
    points, values = [], []

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    loose = minimize(rosen, [-1, 1], jac=rosen_der, method=scipy_method, tol=0.1)
    found = minimize(rosen, [-1, 1], jac=rosen_der, method=scipy_method, callback=points.append)
    assert loose.nit < found.nit == len(points)
    stopped = minimize(rosen, [-1, 1], jac=rosen_der, method=scipy_method, callback=stop)
    assert (stopped.success, stopped.nit, stopped.fun) == (False, 3, values[-1])


def test_failures_are_reported_as_scipy_does():
    found = minimize(rosen, [0, 0], method=scipy_method, bounds=Bounds(2, 3), constraints=ROWS)
    assert (found.success, found.status) == (False, Status.INFEASIBLE)
    with pytest.warns(OptimizeWarning, match="ftol"):
        found = minimize(rosen, [0, 0], method=scipy_method, options={"ftol": 1, "maxiter": 2})
    assert found.status == Status.ITERATION_LIMIT


@pytest.mark.parametrize("rule", [NonlinearConstraint(np.sum, 0, 1), {"type": "eq", "fun": np.sum}])
def test_a_nonlinear_rule_is_refused(rule):
    with pytest.raises(TypeError, match=r"constraints\[1\] .* only linear"):
        minimize(rosen, [0, 0], method=scipy_method, constraints=[ROWS[0], rule])
