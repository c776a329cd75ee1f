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
    "auto": lambda rng: random_polyhedron(rng, 8, N),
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


@pytest.mark.parametrize("method", KINDS)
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


EVERY_METHOD = pytest.mark.parametrize("method", KINDS)
ONE_ROW = Polyhedron(np.ones((1, 3)), 1, 1, 0)


@pytest.mark.parametrize("method", ["auto", "spg", "gradient-projection", "reduced-gradient"])
@pytest.mark.parametrize("unit", [1e6, 1e-6, 1e9])
@pytest.mark.parametrize("start", [0.1, 0])
def test_a_variable_in_other_units(method, unit, start):
    s, c = np.array([1, unit]), np.array([0.3, 0.6])
    P = Polyhedron(None, lower=np.zeros(2), upper=s)
    result = minimize(
        lambda x: (((x / s - c) ** 2).sum(), 2 * (x / s - c) / s), start * s, P, method
    )
    assert_allclose(result.x / s, c, atol=1e-5)


@EVERY_METHOD
@pytest.mark.parametrize("u", [1e-6, 1e9])
def test_a_set_in_other_units(method, u):
    c, P = np.array([0.7, 0.2, 0.1]), Polyhedron(np.ones((1, 3)), u, u, 0, u)
    result = minimize(
        lambda x: (((x / u - c) ** 2).sum(), 2 * (x / u - c) / u), np.full(3, u / 3), P, method
    )
    assert_allclose(result.x / u, c, atol=1e-5)


@EVERY_METHOD
@pytest.mark.filterwarnings("ignore:.* encountered in")
def test_a_function_that_is_nan_on_the_boundary(method):
    c, d = np.array([1, 0, -1]), np.array([1.0, 2, 9])
    result = minimize(
        lambda x: (x @ np.log(x) - c @ x, np.log(x) + 1 - c), np.full(3, 1 / 3), ONE_ROW, method
    )
    assert_allclose(result.x, np.exp(c) / np.exp(c).sum(), atol=1e-5)
    P = Polyhedron(np.ones((1, 3)), 6, 6, 0)
    result = minimize(lambda x: (x @ np.log(x / d) - x.sum(), np.log(x / d)), d, P, method)
    assert_allclose(result.x, d / 2, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.* encountered in")
def test_a_start_beside_a_pole_or_on_a_rows_barrier():
    w, start = np.array([1.0, 2, 5]), [1e-13, 0.3, 0.7]
    assert_allclose(
        minimize(lambda x: (-w @ np.log(x), -w / x), start, ONE_ROW).x, w / 8, atol=1e-5
    )

    def barrier(x):
        return x @ x - np.log(x.sum() - 1), 2 * x - 1 / (x.sum() - 1)

    found = minimize(barrier, np.zeros(2), Polyhedron([[1, 1]], 1)).x
    assert_allclose(found, (1 + 5**0.5) / 4, atol=1e-5)


def least_squares(scale=1.0, correlation=0.0, convert=np.asarray):
    rng = np.random.default_rng(0)
    B = rng.normal(size=(30, N)) + correlation * rng.normal(size=(30, 1))
    best = rng.dirichlet(np.ones(N))
    B, b = convert(scale * B), convert(scale * B @ best)
    return lambda x: (((B @ x - b) ** 2).sum(), 2 * (B @ x - b) @ B), best


@EVERY_METHOD
def test_least_squares_in_large_units_and_in_float32(method):
    import torch

    fun, best = least_squares(1e5)
    assert_allclose(minimize(fun, np.full(N, 1 / N), SIMPLEX, method).x, best, atol=1e-5)
    fun, best = least_squares(convert=lambda each: torch.tensor(each, dtype=torch.float32))
    assert_allclose(minimize(fun, torch.full((N,), 1 / N), SIMPLEX, method).x, best, atol=1e-4)


@EVERY_METHOD
@pytest.mark.parametrize("scale", [1, 1e-3])
def test_correlated_columns(method, scale):
    fun, best = least_squares(scale, 100)
    assert_allclose(minimize(fun, np.full(N, 1 / N), SIMPLEX, method).x, best, atol=1e-4)


def test_a_large_cost_that_every_point_pays_hides_nothing():
    fun, best = least_squares()
    result = minimize(
        lambda x: (fun(x)[0] + 1e7 * x.sum(), fun(x)[1] + 1e7), np.full(N, 1 / N), SIMPLEX
    )
    assert_allclose(result.x, best, atol=1e-5)


@given(seeds)
def test_semidefinite_and_ill_conditioned_qps(seed):
    rng = np.random.default_rng(seed)
    P = random_polyhedron(rng, 8, N)
    P = Polyhedron(P.A, P.row_lower, P.row_upper, np.maximum(P.lower, -9), np.minimum(P.upper, 9))
    root = rng.normal(size=(rng.integers(N + 1), N))
    root *= 10 ** rng.uniform(-2, 1, (len(root), 1)) * 10 ** rng.uniform(-1, 1, N)
    H, cost = root.T @ root, rng.normal(size=N) * 10 ** rng.uniform(-3, 0)
    result, best = (
        minimize(lambda x: (x @ (H @ x / 2 + cost), H @ x + cost), np.zeros(N), P),
        solve_qp(P, H, cost),
    )
    assert result.fun <= best @ (H @ best / 2 + cost) + 1e-7 * (1 + abs(result.fun))


@pytest.mark.parametrize(
    "spoil",
    [lambda h: h, np.zeros_like, np.negative, np.reciprocal, lambda h: h * np.nan, lambda h: 1.0],
)
def test_curvatures_are_only_a_hint(spoil):
    h, P = np.geomspace(1e-2, 1e2, N), Polyhedron(np.ones((1, N)), 1, 1)
    result = minimize(
        lambda x: (h @ x**2 / 2, h * x), np.zeros(N), P, hess_diagonal=lambda x: spoil(h)
    )
    assert_allclose(result.x, 1 / h / (1 / h).sum(), atol=1e-6)


def test_true_curvatures_save_steps():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(600, 150)) * np.geomspace(1, 300, 150)
    H, cost = root.T @ root, rng.normal(size=150)
    arguments = lambda x: (x @ (H @ x / 2 + cost), H @ x + cost), np.zeros(150), Polyhedron(None)
    hinted, plain = minimize(*arguments, hess_diagonal=lambda x: np.diag(H)), minimize(*arguments)
    assert_allclose(hinted.x, -np.linalg.solve(H, cost), atol=1e-7)
    assert hinted.nfev < min(plain.nfev, 50)


@pytest.mark.parametrize("method", ["auto", "spg"])
@pytest.mark.parametrize("kind", ["A", "entries", "shared A"])
@pytest.mark.parametrize("device", ["cpu", "emulated"], indirect=True)
def test_each_row_has_its_own_polyhedron(device, method, kind):
    xp = sys.modules["cupy"] if device == "cuda" else np
    rng = np.random.default_rng(0)
    A, row_upper, upper = rng.normal(size=(3, 2, N)), rng.random((3, 2)), rng.random((3, 1))
    A[:] = A[0] if kind == "shared A" else A
    own = {"entries": A.reshape(3, -1)} if kind == "entries" else {"A": A if kind == "A" else A[0]}
    own = {
        name: xp.asarray(each)
        for name, each in (own | {"row_upper": row_upper, "upper": upper}).items()
    }
    (fun, H, costs), P = quadratic(rng, 3, xp), Polyhedron(np.ones((2, N)))
    result = minimize(fun, xp.zeros(N), P, method, 1e-7, device=device, lower=-1, **own)
    known = [
        solve_qp(Polyhedron(A[k], None, row_upper[k], -1, upper[k]), H, costs[k]) for k in range(3)
    ]
    assert_allclose(result.x if xp is np else result.x.get(), known, atol=1e-5)


def test_a_row_with_an_empty_set_fails_alone():
    with pytest.warns(UnsolvedWarning, match="1 INFEASIBLE"):
        result = minimize(distance_to(0), np.ones(3), ONE_ROW, upper=[[1], [0.1]])
    assert_allclose(result.x, [[1 / 3] * 3, [np.nan] * 3])
    with pytest.raises(ValueError, match="one polyhedron for all rows"):
        minimize(distance_to(0), np.ones(3), ONE_ROW, "bertsekas", upper=1)


def test_the_device_is_waited_for_once_a_step_in_both_phases(model, monkeypatch):
    import cupy

    monkeypatch.setattr("gpuproj._minimize.descent.FIRST_DENSE_TURN", 8)
    rng, waits = np.random.default_rng(0), []
    root = np.linalg.qr(rng.normal(size=(N, N)))[0] * np.geomspace(1, 1e-3, N)[:, None]
    H, best = cupy.asarray(root.T @ root), rng.dirichlet(np.ones(N), 2)
    goal = cupy.asarray(best)

    def fun(X):
        waits.append(model.counts["wait"] if model else 0)
        return ((X - goal) @ H * (X - goal)).sum(axis=1), 2 * (X - goal) @ H

    result = minimize(fun, cupy.zeros((2, N)), SIMPLEX, device="cuda")
    assert_allclose(result.x.get(), best, atol=1e-3)
    assert result.nfev > 16
    assert not model or np.median(np.diff(waits[:8])) == np.median(np.diff(waits[9:])) == 1


def test_autograd_gives_the_gradients():
    import jax.numpy as jnp
    import torch

    Y = np.linspace(-1, 1, 2 * N, dtype=np.float32).reshape(2, N)
    weight = torch.ones(1, requires_grad=True)
    for convert, goal in ((torch.tensor, weight * torch.tensor(Y)), (jnp.asarray, jnp.asarray(Y))):
        with torch.no_grad():
            result = minimize(
                lambda X, goal=goal: ((X - goal) ** 2).sum(-1), convert(0 * Y), SIMPLEX
            )
        assert_allclose(result.x, simplex_projection(Y), atol=1e-5)
    assert weight.grad is None
    with pytest.raises(TypeError, match="autograd"):
        minimize(lambda X: X.detach().sum(-1), torch.tensor(Y), SIMPLEX)
