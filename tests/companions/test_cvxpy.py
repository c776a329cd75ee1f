import copy
import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from gpuproj import Status, UnsolvedWarning
from gpuproj.cvxpy import JaxLayer, TorchLayer, solve
from gpuproj.cvxpy._compiled import Compiled

pytestmark = pytest.mark.xdist_group("torch")


def by_cvxpy(problem, parameters, variables, values):
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return np.concatenate([np.ravel(each.value) for each in variables])


def random_problem(rng):
    """It has one answer, and 0 is feasible."""
    n, kind = 4, rng.choice(["plain", "nonneg", "bounds"])
    options = {"plain": {}, "nonneg": {"nonneg": True}, "bounds": {"bounds": [-0.4, 2]}}[kind]
    x, X = cp.Variable(n, **options), cp.Variable((2, 3))
    y, M, A = cp.Parameter(n), cp.Parameter((2, 3)), cp.Parameter((3, n))
    price, room = cp.Parameter(nonneg=True), cp.Parameter(n, nonneg=True)
    B = rng.normal(size=(n, n))
    terms = [
        cp.sum_squares(A @ x - 1),
        cp.quad_form(x, B @ B.T),
        price * cp.norm1(x),
        price * cp.sum_squares(X),
        cp.norm_inf(x - y) / 3,
        cp.sum(cp.abs(X - M)) / 4,
        cp.sum(cp.pos(B @ x - room)),
        cp.max(X) / 2,
        cp.sum(cp.huber(A @ x + X[0], 0.3)),
        y @ x,
    ]
    rules = [
        x <= room,
        x <= 0.3,
        cp.abs(X) <= 0.6,
        cp.norm1(x) <= price,
        cp.norm_inf(X[1] - x[:3]) <= room[0],
        A @ x <= 0.2,
        cp.sum(X, axis=0) == x[1:],
        cp.sum(x) <= price,
        -2 * cp.sum(x) <= 0.1,
        cp.max(B @ x) <= 0.5,
    ]
    value = (
        cp.sum_squares(2 * x - y)
        + cp.sum_squares(X - M)
        + sum(t for t in terms if rng.random() < 0.25)
    )
    goal = cp.Minimize(value) if rng.random() < 0.5 else cp.Maximize(-value)
    problem = cp.Problem(goal, [each for each in rules if rng.random() < 0.3])
    values = [
        rng.uniform(0.2, 1, each.shape) if each.is_nonneg() else rng.normal(size=each.shape)
        for each in problem.parameters()
    ]
    return (problem, problem.parameters(), [X, x]), values


@pytest.mark.parametrize("seed", range(40))
def test_random_problems_match_cvxpy_and_its_differences(seed):
    model, values = random_problem(rng := np.random.default_rng(seed))
    tensors = [torch.tensor(each, requires_grad=True) for each in values]
    batch = [each.expand(2, *each.shape) if rng.random() < 0.5 else each for each in tensors]
    batch[0] = tensors[0].expand(2, *tensors[0].shape)
    found = torch.cat([each[1].ravel() for each in TorchLayer(*model)(*batch)])
    assert_allclose(found.detach(), by_cvxpy(*model, values), atol=2e-6)

    cotangent, moves = rng.normal(size=10), [1e-4 * rng.normal(size=each.shape) for each in values]
    gradients = torch.autograd.grad(found, tensors, torch.tensor(cotangent))
    ahead, behind = (
        by_cvxpy(*model, [value + way * move for value, move in zip(values, moves, strict=True)])
        for way in (1, -1)
    )
    change = sum((g.numpy() * move).sum() for g, move in zip(gradients, moves, strict=True))
    assert change == pytest.approx(cotangent @ (ahead - behind) / 2, rel=1e-2, abs=1e-7)


def capped(n=3):
    x, y, cap = cp.Variable(n, name="x"), cp.Parameter(n, name="y"), cp.Parameter(n, name="cap")
    rules = [cp.sum(x) == 1, x >= 0, x <= cap]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y)), rules), [y, cap], [x]


Y, CAP, X = (
    np.array([[1.0, 0.5, -1], [0, 0, 0]]),
    np.array([0.6, np.inf, 1]),
    [[0.6, 0.4, 0], [1 / 3] * 3],
)


def test_a_projection_is_posed_as_it_would_be_by_hand():
    compiled = Compiled(*capped())
    assert compiled.polyhedron.shape == (1, 3)
    assert not compiled.norm
    assert set(compiled._arguments) == {"y", "upper"}
    x = cp.Variable(5)
    ranged = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.abs(cp.diff(x) - 1) <= 0.5])
    assert Compiled(ranged, [], [x]).polyhedron.shape == (4, 5)


def test_a_batch_of_numpy_or_cupy(device):
    problem, (y, cap), (x,) = capped()
    cap.value = CAP.clip(0, 1)
    assert_allclose(solve(problem, {y: Y}, device=device)[x], X, atol=1e-12)
    if device != "cpu":
        import cupy

        assert_allclose(solve(problem, {y: cupy.asarray(Y)}, device=device)[x].get(), X, atol=1e-12)


def test_torch_keeps_dtypes_compiles_and_is_stored():
    layer, values = TorchLayer(*capped()), [torch.tensor(each).float() for each in (Y, CAP)]
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for each in (layer, compiled, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        (x,) = each(*values)
        assert x.dtype == torch.float32
        assert_allclose(x, X, atol=1e-7)
    assert_allclose(torch.vmap(layer, (0, None))(*values)[0], X, atol=1e-7)
    assert layer(values[0][0], values[1])[0].shape == (3,)


def test_jax_under_its_transforms():
    layer = JaxLayer(*capped())
    assert_allclose(jax.jit(layer)(Y, CAP)[0], X, atol=1e-6)
    by_cap = jax.vmap(jax.grad(lambda y, cap: layer(y, cap)[0][1], 1), (0, None))(Y, CAP)
    assert_allclose(by_cap, [[-1, 0, 0], [0, 0, 0]], atol=1e-6)


def test_symmetric_variables_and_parameters():
    S, T, Q = (
        cp.Variable((3, 3), symmetric=True),
        cp.Parameter((3, 3)),
        cp.Parameter((3, 3), PSD=True),
    )
    x, D = cp.Variable(3), cp.Parameter((3, 3), diag=True)
    value = cp.sum_squares(S - T - D) + cp.quad_form(x, Q) - cp.sum(x)
    t, q = np.arange(9.0).reshape(3, 3), np.array([[2, 1, 0], [1, 3, 0.5], [0, 0.5, 1]])
    found = solve(cp.Problem(cp.Minimize(value)), {T: t, Q: q, D: np.diag([1.0, 2, 3])})
    assert_allclose(found[S], (t + t.T) / 2 + np.diag([1, 2, 3]), atol=1e-9)
    assert_allclose(found[x], np.linalg.solve(2 * q, np.ones(3)), atol=1e-9)


def test_a_sample_with_no_answer_spoils_no_other():
    x, c, least = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(c @ x), [x >= 0, x[0] <= 1, x[0] >= least])
    layer = TorchLayer(problem, [c, least], [x], return_status=True)
    costs = torch.tensor([[1.0, 1], [1, -1], [1, 1]])
    with pytest.warns(UnsolvedWarning) as caught:
        found, status = layer(costs, torch.tensor([0.5, 0, 2]))
    assert len(caught) == 1
    assert status.tolist() == [Status.SOLVED, Status.UNBOUNDED, Status.INFEASIBLE]
    assert_allclose(found, [[0.5, 0], [np.nan] * 2, [np.nan] * 2], atol=1e-9)
    with pytest.warns(UnsolvedWarning):
        _, status = TorchLayer(*capped())(*map(torch.tensor, (Y, -CAP)), return_status=True)
    assert status.tolist() == [Status.INFEASIBLE] * 2


@pytest.mark.parametrize("kind", [TorchLayer, JaxLayer])
def test_solver_args(kind):
    layer, values = kind(*capped()), (Y, CAP)
    with pytest.warns(UserWarning, match="no use for the solver_args max_iters") as caught:
        x = [layer(*values, solver_args={"eps": 1e-6, "max_iters": 9})[0] for _ in range(2)]
    assert len(caught) == 1
    assert_allclose(x, [X, X], atol=1e-6)
    if kind is TorchLayer:
        with pytest.warns(UnsolvedWarning):
            _, status = layer(*values, solver_args={"time_limit_secs": 1e-12}, return_status=True)
        assert status.tolist() == [Status.TIME_LIMIT] * 2


def test_what_is_no_qp_is_named():
    x, a, b = cp.Variable(2, name="x"), cp.Parameter(name="a"), cp.Parameter(name="b")
    k, goal = cp.Variable(integer=True, name="k"), cp.Minimize(cp.sum_squares(x))
    for problem, parameters, message in (
        (cp.Problem(goal, [x >= 0, cp.norm(x) <= 1]), [], r"constraint 1, .*x.* needs a cone"),
        (cp.Problem(cp.Minimize(cp.sum(cp.exp(x)))), [], "the objective, .* needs a cone"),
        (cp.Problem(goal, [x == k]), [], "variable k is an integer"),
        (cp.Problem(goal, [a * b * x <= 1]), [a, b], "constraint 0, .* is not DPP"),
        (cp.Problem(goal, [cp.abs(x) >= 1]), [], "constraint 0, .* is not convex"),
        (cp.Problem(goal, [x <= a]), [], "parameter a is missing"),
        (cp.Problem(goal, [x <= a]), [a, b], "b is not a parameter"),
    ):
        with pytest.raises(ValueError, match=message):
            TorchLayer(problem, parameters, [x])


def test_a_wrong_call_is_named():
    layer, (problem, (y, _), _) = TorchLayer(*capped()), capped()
    for values, message in (
        ((Y,), "the parameters are: y, cap"),
        ((Y, CAP[:2]), r"cap has shape \(3,\), but its value has \(2,\)"),
        ((Y, np.ones((5, 3))), r"cap has a batch of shape \(5,\)"),
    ):
        with pytest.raises(ValueError, match=message):
            layer(*values)
    with pytest.raises(ValueError, match="cap has no value"):
        solve(problem, {y: Y})
