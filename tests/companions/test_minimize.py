import sys

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from numpy.testing import assert_allclose
from truth import random_polyhedron, seeds, simplex_projection, solve_qp

from gpuproj import Polyhedron, Status, UnsolvedWarning, minimize

N = 12
SIMPLEX = Polyhedron(np.ones((1, N)), 1, 1, 0)


def simplices(rng):
    owners = np.r_[0, 1, 2, rng.integers(4, size=N - 3)]
    totals = rng.uniform(1, 3, 3)
    return Polyhedron(
        2.0 * (owners == np.arange(3)[:, None]), totals, totals, rng.uniform(-1, 0, N)
    )


def equalities(rng, m=3):
    A = rng.normal(size=(m, N))
    A[2:] = A[0] + A[1:2].sum(axis=0) if rng.random() < 0.3 else A[2:]
    b = A @ rng.uniform(0.1, 0.9, N)
    return Polyhedron(A, b, b, 0, rng.choice([1, np.inf], N))


KINDS = {
    "spg": lambda rng: random_polyhedron(rng, 8, N),
    "gradient-projection": lambda rng: random_polyhedron(rng, 8, N),
    "bertsekas": simplices,
    "reduced-gradient": equalities,
    "affine-scaling": lambda rng: equalities(rng, 1),
}


def quadratic(rng, count, xp=np):
    root = rng.normal(size=(2 * N, N))
    H, costs = root.T @ root / N, 2 * rng.normal(size=(count, N))
    on_device = xp.asarray(H), xp.asarray(costs)

    def fun(X):
        half = X @ on_device[0] / 2
        return (X * (half + on_device[1])).sum(axis=1), 2 * half + on_device[1]

    return fun, H, costs


@pytest.mark.parametrize("method", KINDS)
@settings(max_examples=settings().max_examples // 3)
@given(seeds)
def test_reaches_the_optimum_of_a_convex_qp(method, seed):
    rng = np.random.default_rng(seed)
    P, (fun, H, costs) = KINDS[method](rng), quadratic(rng, 4)
    result = minimize(fun, rng.normal(size=(4, N)), P, method, tol=1e-8)
    assert result.success
    assert (result.residual <= 1e-8).all()
    expected = np.array([solve_qp(P, H, cost) for cost in costs])
    assert_allclose(result.x, expected, atol=1e-6)
    assert_allclose(result.fun, fun(expected)[0], atol=1e-6)


@pytest.mark.parametrize("method", KINDS)
def test_the_rate_is_linear(method):
    rng = np.random.default_rng(4)
    P, (fun, _, _), residuals = KINDS[method](rng), quadratic(rng, 1), []
    minimize(
        fun, np.ones((1, N)), P, method, 1e-10, callback=lambda r: residuals.append(r.residual[0])
    )
    # At a rate of 1 / k or 1 / k^2, the last three digits would take 30 times the steps before.
    steps = [1 + np.argmax(np.array(residuals) <= level) for level in (1e-4, 1e-7, 1e-10)]
    assert steps[2] - steps[1] <= 2 * steps[1]
    assert steps[2] <= 5 * steps[0] + 10


@pytest.mark.parametrize("method", KINDS)
def test_iterates_stay_on_the_device(model, method):
    import cupy

    rng = np.random.default_rng(0)
    fun, H, costs = quadratic(rng, 3, cupy)
    result = minimize(
        fun, cupy.asarray(rng.normal(size=(3, N))), SIMPLEX, method, 1e-7, device="cuda"
    )
    assert not model or max(map(np.prod, model.downloads)) <= 3 * 5  # a report for each row
    assert result.success
    assert_allclose(result.x.get(), [solve_qp(SIMPLEX, H, cost) for cost in costs], atol=1e-5)


def test_the_cpu_needs_no_cupy_for_a_cuda_tensor(monkeypatch):
    import torch

    class OnGpu(torch.Tensor):
        def __dlpack_device__(self):
            return 2, 0

    monkeypatch.setitem(sys.modules, "cupy", None)
    x0 = torch.zeros(N, dtype=torch.float64).as_subclass(OnGpu)
    for device in ("cpu", "auto"):
        assert_allclose(
            minimize(distance_to(0), x0, SIMPLEX, device=device).x, SIMPLEX.row_lower[0] / N
        )


def distance_to(Y):
    return lambda X: (((X - Y) ** 2).sum(-1) / 2, X - Y)


@pytest.mark.parametrize("shape", [(N,), (2, 3, N), (0, N)])
def test_shapes_and_the_result(shape, capsys):
    Y = np.random.default_rng(0).normal(size=shape)
    result = minimize(distance_to(Y), np.zeros(shape, np.float32), SIMPLEX, progress=True)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.x.dtype == np.float32
    assert result.fun.shape == result.solved.shape == result.nit.shape == shape[:-1]
    assert_allclose(result.x, simplex_projection(Y), atol=1e-6)
    assert "row" in capsys.readouterr().err


def test_tensors():
    import torch

    Y = torch.linspace(-1, 1, 2 * N).reshape(2, N)
    result = minimize(distance_to(Y), torch.zeros(2, N), SIMPLEX, tol=1e-5)
    assert_allclose(result.x.numpy(), simplex_projection(Y.numpy()), atol=1e-5)


def test_a_function_that_is_not_convex():
    def rosenbrock(x):
        return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)

    result = minimize(rosenbrock, [-1.2, 1, 0], Polyhedron(None, lower=-2, upper=2))
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("method", KINDS)
def test_nan_fails_only_its_row(method):
    rng = np.random.default_rng(0)
    (fun, H, costs), calls = quadratic(rng, 4), []

    def spoiled(X):
        assert np.isfinite(X).all()
        values, gradients = fun(X)
        calls.append(1)
        values[0] = np.nan
        gradients[1, 3] = np.nan if len(calls) > 1 else gradients[1, 3]
        return values, gradients

    x0 = np.ones((4, N))
    x0[2, 0] = np.inf
    with pytest.warns(UnsolvedWarning, match="3 INVALID_INPUT"):
        result = minimize(spoiled, x0, SIMPLEX, method)
    assert result.solved.tolist() == [False, False, False, True]
    assert_allclose(result.x[3], solve_qp(SIMPLEX, H, costs[3]), atol=1e-5)


def stop(_):
    raise StopIteration


ENDINGS = {
    Status.ITERATION_LIMIT: {"maxiter": 1},
    Status.TIME_LIMIT: {"callback": stop},
    Status.INFEASIBLE: {"P": Polyhedron(np.ones((1, N)), -1, -1, 0)},
    Status.UNBOUNDED: {"P": Polyhedron(None), "fun": lambda X: (X.sum(1), np.ones_like(X))},
    Status.INACCURATE: {"fun": lambda X: ((X**2).sum(1), 0 * X + np.arange(N))},
}


@pytest.mark.parametrize("status", ENDINGS)
def test_other_endings(status):
    fun = quadratic(np.random.default_rng(0), 2)[0]
    with pytest.warns(UnsolvedWarning, match=status.name):
        result = minimize(**{"fun": fun, "x0": np.ones((2, N)), "P": SIMPLEX, **ENDINGS[status]})
    assert (result.status == status).all()


@pytest.mark.parametrize("method", ["bertsekas", "reduced-gradient", "affine-scaling"])
def test_a_method_that_does_not_fit_names_one_that_does(method):
    with pytest.raises(ValueError, match=f"'{method}' needs .* 'spg' fits"):
        minimize(distance_to(0), np.ones(N), Polyhedron(np.ones((1, N)), 0, 1, 0), method)


def test_a_function_of_the_wrong_form():
    with pytest.raises(TypeError, match="pair"):
        minimize(np.sum, np.ones((2, N)), SIMPLEX)
    with pytest.raises(ValueError, match=r"values of shape \(2,\)"):
        minimize(lambda X: (X.sum(), X), np.ones((2, N)), SIMPLEX)


@pytest.mark.parametrize(
    "method", ["spg", "gradient-projection", "bertsekas", "reduced-gradient", "affine-scaling"]
)
@pytest.mark.parametrize("scale", [1e-7, 1e-30, 1e-200])
def test_scaling_fun_down_changes_nothing(method, scale):
    variances, P = np.linspace(1, 20, 12), Polyhedron(np.ones((1, 12)), 1, 1, 0)

    def fun(x):
        return scale * variances @ x**2, 2 * scale * variances * x

    result = minimize(fun, np.full(12, 1 / 12), P, method)
    assert_allclose(result.x, 1 / variances / (1 / variances).sum(), atol=1e-5)
    assert minimize(fun, result.x, P, method).success


def test_a_start_at_an_inner_optimum_is_solved():
    def fun(x):
        return ((x - 0.3) ** 2).sum(), 2 * (x - 0.3)

    assert minimize(fun, np.full(3, 0.1 * 3), Polyhedron(None, lower=0)).nit <= 1


@pytest.mark.parametrize("penalty", [1e9, 1e30])
def test_a_huge_penalty_acts_as_a_bound(penalty):
    costs, centre = np.array([penalty, 0, 0, 0]), np.array([0.5, 0.7, 0.5, -2])

    def fun(x):
        return costs @ x + ((x - centre) ** 2).sum(), costs + 2 * (x - centre)

    result = minimize(fun, np.full(4, 0.25), Polyhedron(np.ones((1, 4)), 1, 1, 0))
    assert_allclose(result.x, [0, 0.6, 0.4, 0], atol=1e-5)
