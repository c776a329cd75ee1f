"""Weights, metrics and penalties that a call brings."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from truth import (
    proves_empty,
    random_case,
    random_metrics,
    seeds,
    soft_projection,
)

import gpuproj
from bench.problems import application, points
from gpuproj import LowRank, Polyhedron, Projector, Status, UnsolvedWarning, _native, project

INF = np.inf
SIMPLEX = Polyhedron([[1, 1, 1]], 1, 1, lower=0)
KINDS = ["weights", "metric", "penalty", "weights penalty", "metric penalty"]


def draw_terms(rng, kind, count, m, n):
    terms = {
        "weights": 10 ** rng.uniform(-1, 1, (count, n)),
        "metric": random_metrics(rng, count, n),
        "penalty": rng.choice([0, 0.03, 0.3, 3, INF], (count, m)),
    }
    return {name: terms[name] for name in kind.split()}


def reference(P, Y, weights=None, metric=None, penalty=INF):
    (m, n), count = P.shape, len(Y)
    if metric is None:
        metric = np.asarray(1.0 if weights is None else weights)[..., None] * np.eye(n)
    terms = np.broadcast_to(metric, (count, n, n)), np.broadcast_to(penalty, (count, m))
    return np.array([soft_projection(P, *each) for each in zip(Y, *terms, strict=True)])


def check_random_case(seed, kind, device, **shape):
    rng, P, Y = random_case(seed, **shape)
    terms = draw_terms(rng, kind, len(Y), *P.shape)
    if seed % 3 == 0:
        terms = {name: each[0] for name, each in terms.items()}
    result = Projector(P, device).project(Y, **terms)
    assert result.solved.all()
    assert_allclose(result.x, reference(P, Y, **terms), atol=2e-6)
    assert (np.abs(result.multipliers) <= terms.get("penalty", INF)).all()


@pytest.mark.parametrize("kind", KINDS)
@given(seed=seeds)
def test_agrees_with_piqp(kind, seed):
    check_random_case(seed, kind, "cpu")


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_piqp_on_every_device(device, kind):
    check_random_case(1, kind, device, m=7, n=6)
    check_random_case(3, kind, device, m=14, n=26)


@pytest.mark.parametrize("kind", ["weights", "penalty"])
@pytest.mark.parametrize(
    "name", ["simplex", "birkhoff", "flow", "dense", "tall", "portfolio", "trajectory", "isotonic"]
)
def test_generated_polyhedra(name, kind):
    P, rng = application(name, 0.1), np.random.default_rng(0)
    Y = points(P, 40)
    terms = draw_terms(rng, kind, len(Y), *P.shape)
    result = project(Y, P, device="cpu", **terms)
    assert result.solved.all()
    known = reference(P, Y[-2:], **{key: each[-2:] for key, each in terms.items()})
    assert_allclose(result.x[-2:], known, atol=2e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_with_own_matrices_bounds_and_float32(device, kind):
    rng = np.random.default_rng(0)
    Y, A, upper = rng.normal(size=(2, 3, 5)), rng.normal(size=(3, 4, 5)), rng.random((2, 1, 5))
    terms = draw_terms(rng, kind, 3, 4, 5) | {"A": A, "upper": upper}
    terms = {name: each.astype(np.float32) for name, each in terms.items()}
    P = Polyhedron(np.ones((4, 5)), -0.1, 0.1)
    result = project(Y.astype(np.float32), P, device=device, **terms)
    assert result.x.dtype == np.float32
    assert (result.x <= terms["upper"]).all()
    own = {name: terms[name][2:].astype(float) for name in kind.split()}
    known = reference(Polyhedron(A[2], -0.1, 0.1, upper=upper[1, 0]), Y[1, 2:], **own)
    assert_allclose(result.x[1, 2:], known, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_prepared_call_takes_new_terms(kind, is_shared):
    rng, P, Y = random_case(5, m=6, n=8)
    projector = Projector(P, "cpu")
    for _ in range(3):
        terms = draw_terms(rng, kind, len(Y), *P.shape)
        terms = {name: each[0] if is_shared else each for name, each in terms.items()}
        result = pickle.loads(pickle.dumps(projector.project(Y, **terms)))
        assert_allclose(result.x, reference(P, Y, **terms), atol=2e-6)
        assert all(getattr(projector.vjp(result, Y), name) is not None for name in terms)


def test_new_weights_repeat_no_analysis(monkeypatch):
    P, made = application("flow", 0.1), []
    structure, Y = _native.Structure, points(P, 5)
    monkeypatch.setattr(_native, "Structure", lambda *each: made.append(1) or structure(*each))
    projector, rng = Projector(P, "cpu"), np.random.default_rng(0)
    for spread in (1, 2, 3):
        weights = 10 ** rng.uniform(0, spread, Y.shape)
        projector.vjp(projector.project(Y, weights=weights), Y)
    plan = projector._core.engines.native_plan_for({"Y": Y, "weights": weights})
    assert plan.courses_made == len(made) == 1  # one for each direction


def test_a_calls_norm_replaces_the_projectors(device):
    rng, P, Y = random_case(2, m=5, n=6)
    weights, Q = rng.uniform(0.5, 2, 6), random_metrics(rng, 6)
    for usual, own in ({"metric": Q}, {"weights": weights}), ({"weights": weights}, {"metric": Q}):
        projector = Projector(P, device, **usual)
        assert_allclose(projector.project(Y, **own).x, reference(P, Y, **own), atol=1e-6)
        found = projector.project(Y, penalty=0.1).x
        assert_allclose(found, reference(P, Y, penalty=0.1, **usual), atol=1e-6)


@pytest.mark.parametrize("convert", [sp.csr_array, np.asarray])
def test_a_large_shared_metric_may_change_between_calls(convert):
    P, n = Polyhedron(np.ones((1, 130)), 1, 1, lower=0), 130
    projector, Y = Projector(P, "cpu"), points(P, 2)
    for coupling in (0.4, -0.3, 0):
        Q = np.eye(n) + coupling * (np.eye(n, k=1) + np.eye(n, k=-1))
        result = projector.project(Y, metric=convert(Q))
        assert_allclose(result.x, reference(P, Y, metric=Q), atol=1e-6)
        assert (projector.vjp(result, Y).metric is None) == (convert is sp.csr_array)


def test_a_metric_with_no_rows(device):
    Q = np.array([[[2.0, 1], [1, 2]]] * 2)
    assert_allclose(
        project([2, 0], Polyhedron(None, upper=1), metric=Q, device=device).x, [[1, 0.5]] * 2
    )


def test_an_empty_set_under_a_metric_has_its_ray(device):
    P, Q = Polyhedron([[1, 1]], upper=1), random_metrics(np.random.default_rng(0), 2, 2)
    with pytest.warns(UnsolvedWarning):
        result = project([0, 0], P, metric=Q, row_lower=[[1], [3]], device=device)
    assert result.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
    assert proves_empty(P, result.certificate[1], row_lower=[3])
    assert np.isnan(result.x[1]).all()


def test_soft_thresholding(device):
    y, P = np.array([3, -0.2, 0.5, -4]), Polyhedron(np.eye(4), 0, 0)
    result = project(y, P, penalty=0.5, device=device)
    assert_allclose(result.x, [2.5, 0, 0, -3.5], atol=1e-12)
    assert_allclose(result.multipliers, [-0.5, 0.2, -0.5, 0.5])


@pytest.mark.parametrize("price", [1, 1e3, 1e6, 1e9, 1e12])
def test_rules_in_conflict_yield_to_the_dearer(device, price):
    P = Polyhedron([[1, 1], [1, 1]], [3, -INF], [INF, 1])
    result = project(
        [[0.3, 0.1]] * 2, P, penalty=[[price, 9 * price], [9 * price, price]], device=device
    )
    assert result.solved.all()
    assert_allclose(result.x, [[0.6, 0.4], [1.6, 1.4]], atol=1e-8)


def test_a_price_above_the_multipliers_changes_nothing(device):
    _, P, Y = random_case(4, m=8, n=12)
    hard = project(Y, P, device=device)
    for penalty in (1.01 * np.abs(hard.multipliers).max(), 1e15, 1e20, INF):
        assert_allclose(project(Y, P, penalty=penalty, device=device).x, hard.x, atol=1e-8)


def test_hard_rows_that_conflict_are_still_proved_empty(device):
    P = Polyhedron([[1, 1], [1, 1], [1, -1]], [3, -INF, 5], [INF, 1, 5])
    with pytest.warns(UnsolvedWarning):
        result = project([0, 0], P, penalty=[[INF, INF, 1], [INF, 2, 1]], device=device)
    assert result.status.tolist() == [Status.INFEASIBLE, Status.SOLVED]
    assert result.certificate[0, 2] == 0
    assert proves_empty(P, result.certificate[0])


def turnover(held, limit, unit=1.0):
    """The variables are x, and t / unit with t >= |x - held|."""
    n, eye = len(held), np.eye(len(held))
    A = np.block(
        [
            [eye, unit * eye],
            [-eye, unit * eye],
            [np.zeros(n), np.full(n, unit)],
            [np.ones(n), np.zeros(n)],
        ]
    )
    return Polyhedron(A, np.r_[held, -held, -INF, 1], np.r_[np.full(2 * n, INF), limit, 1], lower=0)


@pytest.mark.parametrize("unit", [1, 1e-4, 1e3])
@pytest.mark.parametrize("limit", [0, 0.3, 5])
def test_zero_weights_limit_turnover(device, unit, limit):
    rng, n = np.random.default_rng(0), 6
    held, weights = rng.dirichlet(np.ones(n)), np.r_[np.ones(n), np.zeros(n)]
    Y = rng.normal(size=(3, 2 * n)) * weights
    result = project(Y, turnover(held, limit, unit), weights=weights, device=device)
    assert result.solved.all()
    x = reference(turnover(held, limit), Y, weights)[:, :n]
    assert_allclose(result.x[:, :n], x, atol=1e-7)
    # Of all helpers that would do, those nearest to their y.
    assert_allclose(unit * result.x[:, n:], np.abs(x - held), atol=1e-5)


@given(seed=seeds)
def test_zero_weights_agree_with_piqp(seed):
    rng, P, Y = random_case(seed)
    weights = rng.uniform(0.5, 2, Y.shape) * (rng.random(Y.shape) < 0.7)
    result = project(Y, P, weights=weights, device="cpu")
    assert result.solved.all()
    assert_allclose(weights * result.x, weights * reference(P, Y, weights), atol=1e-5)
    assert_array_equal(project(Y, P, weights=weights, device="cpu").x, result.x)


def test_with_all_weights_zero_the_plain_projection_is_chosen():
    x = Projector(SIMPLEX, weights=0).project(np.float32([0.9, 0.5, -2])).x
    assert x.dtype == np.float32
    assert_allclose(x, [0.7, 0.3, 0], atol=1e-6)


SKEW = np.array([np.eye(3), [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"weights": [[1, 1, 1], [1, -2, 1]]}, r"weights\[1, 1\] is -2"),
        ({"weights": [1, np.nan, 1]}, r"weights\[1\] is nan"),
        ({"weights": [1, 1]}, r"weights must have shape \(\.\.\., 3\)"),
        ({"penalty": [[1], [-1]]}, r"penalty\[1, 0\] is -1"),
        ({"penalty": np.nan}, "penalty is nan"),
        ({"penalty": np.ones((3, 1))}, "penalty has shape"),
        ({"metric": SKEW}, r"not symmetric: metric\[1, 0, 1\] is 0.5"),
        ({"metric": SKEW[1]}, r"not symmetric: metric\[0, 1\]"),
        ({"metric": -np.eye(3)}, "not positive definite"),
        ({"metric": np.ones(3)}, r"metric must have shape \(\.\.\., 3, 3\)"),
        ({"metric": np.eye(3), "weights": 1}, "both set the norm"),
    ],
)
def test_bad_terms(device, terms, message):
    projector, Y = Projector(SIMPLEX, device), np.ones((2, 3))
    for sound in ({"weights": Y}, {"penalty": Y[:, :1]}, {"metric": SKEW[[0, 0]]}):
        projector.project(Y, **sound)  # so that a plan exists
    with pytest.raises(ValueError, match=message):
        projector.project(Y, **{name: np.array(each, float) for name, each in terms.items()})


@pytest.mark.parametrize(
    "terms",
    [
        {"weights": [[1, 1, 1], [1, np.nan, 0]]},
        {"weights": [[1, 1, 1], [1, INF, 1]]},
        {"penalty": [[9], [np.nan]]},
        {"metric": [np.eye(3), np.eye(3) * np.nan]},
        {"metric": [np.eye(3), np.ones((3, 3)) - 1e-3 * np.eye(3)]},
        {"cost": [[0, 0, 0], [0, np.nan, 0]]},
        {"metric": LowRank([[1], [np.nan]], np.zeros((3, 1)))},
        {"metric": [np.eye(3), 2 - np.eye(3)], "penalty": 9},
    ],
)
def test_a_bad_term_spoils_its_point_alone(device, terms):
    projector = Projector(SIMPLEX, device)
    with pytest.warns(UnsolvedWarning):
        result = projector.project([0.9, 0.5, -2], **terms)
    assert result.status.tolist() == [Status.SOLVED, Status.INVALID_INPUT]
    assert_allclose(result.x, [[0.7, 0.3, 0], [np.nan] * 3], atol=1e-12)
    assert_allclose(
        projector.vjp(result, np.eye(3)[:2]).y, [[0.5, -0.5, 0], [np.nan] * 3], atol=1e-12
    )


@pytest.mark.parametrize("kind", KINDS)
def test_vjp_matches_differences(device, kind):
    rng, P, Y = random_case(11, count=2, m=5, n=7)
    terms, cotangent = draw_terms(rng, kind, 2, 5, 7), rng.normal(size=Y.shape)
    if "penalty" in terms:
        terms["penalty"] = rng.choice([0.05, 0.2], (2, 5))
    projector = Projector(P, device, tol=1e-12)
    gradients = projector.vjp(projector.project(Y, **terms), cotangent)
    for name, value in terms.items():
        way = rng.normal(size=value.shape)
        way = 1e-6 * (way + way.swapaxes(1, 2) if name == "metric" else way)
        ends = [projector.project(Y, **terms | {name: value + sign * way}).x for sign in (1, -1)]
        change = (cotangent * (ends[0] - ends[1])).sum() / 2
        assert abs(change) > 1e-9
        assert_allclose((getattr(gradients, name) * way).sum(), change, rtol=1e-4)


@pytest.mark.parametrize("kind", [*KINDS, "helpers"])
def test_a_batch_on_the_gpu_stays_there(gpu, kind):
    import cupy

    for seed, shape in ((1, {"m": 4, "n": 5}), (2, {"m": 6, "n": 26})):
        rng, P, Y = random_case(seed, count=3, **shape)
        terms = draw_terms(rng, kind.replace("helpers", "weights"), 3, *P.shape)
        if kind == "helpers":
            terms["weights"][1:, ::3] = 0
        on_cpu, on_gpu = Projector(P, "cpu"), Projector(P, gpu)
        known = on_cpu.project(Y, **terms)
        found = on_gpu.project(
            cupy.asarray(Y), **{name: cupy.asarray(each) for name, each in terms.items()}
        )
        assert (found.stats.stage == "device").all()
        assert_allclose(found.x.get(), known.x, atol=1e-6)
        cotangent = Y * (terms.get("weights", 1) > 0)
        gradients = on_gpu.vjp(found, cupy.asarray(cotangent))
        for name in ("y", *terms):
            known_part = getattr(on_cpu.vjp(known, cotangent), name)
            assert_allclose(getattr(gradients, name).get(), known_part, atol=1e-5)


def test_no_points():
    for terms in ({"weights": np.ones((0, 3))}, {"metric": np.ones((0, 3, 3))}, {"penalty": 1}):
        projector = gpuproj.Projector(SIMPLEX)
        result = projector.project(np.ones((0, 3)), **terms)
        assert projector.vjp(result, result.x).y.shape == (0, 3)


def test_helpers_that_only_their_y_holds_to_a_row_move_with_it():
    held, weights = np.array([0.5, 0.3, 0.2]), np.r_[np.ones(3), np.zeros(3)]
    projector = Projector(turnover(held, 5), weights=weights)
    result = projector.project([0.2, 0.45, 0.35, 0, 0, 0])
    gradient = projector.vjp(result, np.eye(6)[3]).y  # of t[0], which is 0.5 - x[0]
    assert_allclose(gradient, [-2 / 3, 1 / 3, 1 / 3, 0, 0, 0], atol=1e-6)
