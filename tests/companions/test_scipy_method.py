import math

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


@pytest.mark.parametrize("start", [[500, 1e-4], [250, 5e-4], [100, 1e-3]])
def test_differences_follow_a_variables_size(start):
    t = np.linspace(80, 800, 14)

    def misfit(x):
        return ((x[0] * (1 - np.exp(-x[1] * t)) - 240 * (1 - np.exp(-5.5e-4 * t))) ** 2).sum()

    found = minimize(misfit, start, method=scipy_method, bounds=[(0, None)] * 2)
    assert found.success
    assert_allclose(found.x, [240, 5.5e-4], rtol=1e-5)


@pytest.mark.parametrize("constant", [0, 10])
def test_differences_at_a_variable_that_is_only_near_zero(constant):
    def fun(x):
        return (x[0] - 1 + x[1]) ** 2 + (x[0] - 1 - 2 * x[1]) ** 2 + constant

    found = minimize(fun, [3, 1e-12], method=scipy_method)
    assert found.success
    assert_allclose(found.x, [1, 0], atol=1e-6)


@pytest.mark.parametrize("start", [[0.2, 0.2], [1, 0], [0.3, 0.7], [5, 9]])
@pytest.mark.parametrize(("pull", "best"), [([1, 1], [0.375] * 2), ([0, -3], [0, 0])])
def test_kept_rows_hold_wherever_the_function_is_asked(start, pull, best):
    def fun(x):
        return -math.sqrt(1 - x[0] - x[1]) - x @ pull + (x[0] - x[1]) ** 2 + 0 * math.sqrt(min(x))

    rule = LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
    found = minimize(fun, start, method=scipy_method, bounds=Bounds(0, 9), constraints=rule)
    assert found.success
    assert_allclose(found.x, best, atol=1e-5)


def test_differences_in_a_corner_of_kept_rows():
    def fun(x):
        assert abs(x[1]) <= 0.3 * (1 - x[0])
        return (x[0] - 3) ** 2 + (x[1] - 0.1) ** 2

    cone = LinearConstraint([[0.3, 1], [0.3, -1]], ub=0.3, keep_feasible=True)
    found = minimize(fun, [0, 0], method=scipy_method, constraints=cone)
    assert found.success
    assert_allclose([found.x, found.jac], [[1, 0], [-4, -0.2]], atol=1e-6)
    line = LinearConstraint([[1, 1], [-1, -1]], ub=[1, -1], keep_feasible=True)
    with pytest.raises(ValueError, match="no interior"):
        minimize(rosen, [0, 0], method=scipy_method, constraints=line)
