"""Convex programs: a cost, singular and low-rank metrics, and large dense ones."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from truth import random_case, solve_qp

from gpuproj import LowRank, Polyhedron, Projector, Status, UnsolvedWarning, project

SIMPLEX = Polyhedron(np.ones((1, 3)), 1, 1, lower=0)


def boxed(P):
    return Polyhedron(P.A, P.row_lower, P.row_upper, P.lower.clip(-9), P.upper.clip(None, 9))


def draw(kind, rng, count, n):
    """The keywords for a kind of objective, and each point's Q."""
    F, d = rng.normal(size=(count, n, 2)), rng.uniform(0.5, 2, (count, n))
    zeros, outer = d * (rng.random(d.shape) < 0.6), F @ F.swapaxes(1, 2)
    keywords, Q = {
        "plain": ({}, np.eye(n)),
        "weights": ({"weights": d}, d[:, None] * np.eye(n)),
        "zeros": ({"weights": zeros}, zeros[:, None] * np.eye(n)),
        "linear": ({"weights": 0}, np.zeros((n, n))),
        "singular": ({"metric": outer}, outer),
        "shared singular": ({"metric": sp.csr_array(outer[0])}, outer[0]),
        "low rank": ({"metric": LowRank(d, F)}, outer + d[:, None] * np.eye(n)),
        "shared low rank": ({"metric": LowRank(zeros[0], F[0])}, outer[0] + np.diag(zeros[0])),
    }[kind]
    return keywords, np.broadcast_to(Q, (count, n, n))


KINDS = "plain", "weights", "zeros", "linear", "singular", "shared singular"
KINDS += "low rank", "shared low rank"


def case(kind, seed, count=3):
    rng, P, Y = random_case(seed, count=count, m=6, n=9)
    keywords, Q = draw(kind, rng, count, 9)
    return boxed(P), Y, keywords | {"cost": rng.normal(size=Y.shape)}, Q


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_programs_match_another_solver(device, kind, seed):
    P, Y, keywords, Q = case(kind, seed)
    (result := project(Y, P, device=device, **keywords)).raise_for_status()
    for x, y, own, cost in zip(result.x, Y, Q, keywords["cost"], strict=True):
        assert_allclose(x, solve_qp(P, own, cost - own @ y), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_programs_need_no_wait(gpu, kind, seed):
    import cupy

    def sent(value):
        if isinstance(value, LowRank):
            return LowRank(sent(value.diagonal), sent(value.factor))
        return cupy.asarray(value) if isinstance(value, np.ndarray) else value

    P, Y, keywords, _ = case(kind, seed)
    shared = {"metric": keywords.pop("metric")} if kind.startswith("shared") else {}
    on_host, on_gpu = (Projector(P, device, **shared) for device in ("cpu", gpu))
    known = on_host.project(Y, **keywords)
    found = on_gpu.project(sent(Y), wait=False, **{k: sent(v) for k, v in keywords.items()})
    gradients = on_gpu.vjp(found, sent(Y))
    assert found.solved.all()
    assert_allclose(found.x.get(), known.x, atol=1e-7)
    assert_allclose(gradients.cost.get(), on_host.vjp(known, Y).cost, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_costs_gradient_matches_differences(device, kind):
    P, Y, keywords, _ = case(kind, 2)
    projector, cost, step = Projector(P, device), keywords.pop("cost"), 1e-6 * Y[::-1]
    ends = [projector.project(Y, cost=cost + way * step, **keywords).x for way in (1, -1)]
    found = projector.vjp(projector.project(Y, cost=cost, **keywords), Y).cost
    assert_allclose((found * step).sum(1), (Y * (ends[0] - ends[1])).sum(1) / 2, atol=1e-10)


def test_a_low_rank_metric_has_the_gradients_of_its_dense_form(device):
    P, Y, keywords, Q = case("low rank", 0)
    projector, F = Projector(P, device), keywords["metric"].factor
    found = projector.vjp(projector.project(Y, **keywords), Y)
    known = projector.vjp(projector.project(Y, **keywords | {"metric": Q}), Y)
    assert_allclose(found.metric.diagonal, np.einsum("kii->ki", known.metric), atol=1e-8)
    assert_allclose(found.metric.factor, 2 * known.metric @ F, atol=1e-8)
    assert_allclose(found.y, known.y, atol=1e-8)
    assert_allclose(found.row_upper, known.row_upper, atol=1e-8)


@pytest.mark.parametrize("own", ["A", "entries", "penalty", "upper", "warm_start"])
@pytest.mark.parametrize("kind", ["low rank", "shared low rank"])
def test_a_low_rank_metric_takes_every_other_argument(device, kind, own):
    P, Y, keywords, Q = case(kind, 1)
    values = {"A": P.A.toarray(), "entries": P.A.data, "penalty": 0.1, "upper": P.upper + 1}
    keywords[own] = values.get(own, np.ones(6))
    found = project(Y := Y.astype("f"), P, device=device, **keywords)
    known = project(Y, P, device="cpu", **keywords | {"metric": Q})
    assert found.x.dtype == np.float32
    assert found.multipliers.shape == (3, 6)
    assert_allclose(found.x, known.x, atol=1e-5)


def test_a_low_rank_projector_and_its_result_can_be_stored():
    P, Y, keywords, _ = case("shared low rank", 0)
    result = (projector := Projector(P, metric=keywords["metric"])).project(Y)
    again, kept = pickle.loads(pickle.dumps((projector, result)))
    assert_allclose(again.project(Y).x, result.x, atol=1e-9)
    assert_allclose(Projector(P).vjp(kept, Y).y, projector.vjp(result, Y).y, atol=1e-9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"metric": LowRank(1, np.ones((2, 1)))}, r"factor must have shape \(..., 3, k\)"),
        ({"metric": LowRank([1, 1], np.ones((3, 1)))}, r"diagonal must have shape \(..., 3\)"),
        ({"metric": LowRank([1, -1, 1], np.ones((3, 1)))}, r"diagonal\[1\] is -1"),
        ({"metric": LowRank(1, np.full((3, 1), np.nan))}, r"factor\[0, 0\] is nan"),
        ({"metric": LowRank(1, np.ones((5, 3, 1)))}, "do not broadcast"),
        ({"metric": LowRank(1, np.ones((3, 1))), "weights": 1}, "weights and metric"),
        ({"cost": [0, np.nan, 0]}, r"cost\[1\] is nan"),
    ],
)
def test_a_bad_objective_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        project(np.ones((2, 3)), SIMPLEX, **keywords)
    with pytest.raises(ValueError, match=message):
        Projector(SIMPLEX).project(np.ones((2, 3)), **keywords)


@pytest.mark.parametrize(
    "norm", [{"weights": [1, 0]}, {"metric": np.diag([1.0, 0])}, {"metric": LowRank(0, [[1], [0]])}]
)
def test_a_program_with_no_answer_says_why(device, norm):
    P, own = Polyhedron([[1, 0]], 0, 9, lower=0, upper=[2, np.inf]), [[0], [0], [3]]
    with pytest.warns(UnsolvedWarning):
        result = project(
            [1, 1], P, device=device, cost=[[0, 1], [0, -1], [0, 1]], row_lower=own, **norm
        )
    assert result.status.tolist() == [Status.SOLVED, Status.UNBOUNDED, Status.INFEASIBLE]
    assert_allclose(result.x, [[1, 0], [np.nan] * 2, [np.nan] * 2], atol=1e-12)
    assert result.certificate[2, 0] > 0


@pytest.mark.parametrize("unit", [1e-36, 1e40])
@pytest.mark.parametrize("kind", ["singular", "shared singular", "low rank", "definite"])
def test_a_metric_may_have_any_unit(device, kind, unit):
    P, Y, keywords, Q = case("low rank" if kind == "definite" else kind, 0)
    if kind == "definite":
        keywords = {"metric": Q[0]}
    known, metric = project(Y, P, device=device, **keywords), keywords.pop("metric")
    if kind == "low rank":
        metric = LowRank(unit * metric.diagonal, unit**0.5 * metric.factor)
    else:
        metric = unit * metric
    found = project(
        Y, P, device=device, metric=metric, **{k: unit * v for k, v in keywords.items()}
    )
    assert found.solved.all()
    assert_allclose(found.x, known.x, atol=1e-7)


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_slight_weight_is_as_good_as_none(device, is_shared):
    D = np.diff(np.eye(60), 2, axis=0)
    y, is_seen = np.abs(np.arange(60.0) - 25), np.arange(60) % 3 != 1
    found = [
        project(y * is_seen, Polyhedron(D, 0, 0), device=device, penalty=0.5, weights=weights)
        for slight in (0, 1e-12)
        for weights in [np.where(is_seen, 1, slight)[None][0 if is_shared else slice(None)]]
    ]
    assert all(each.solved.all() for each in found)
    assert_allclose(found[0].x, found[1].x, atol=1e-5)


def test_masks_beside_helpers(device):
    P = Polyhedron([[1, 1, 1, 0], [0, 1, -1, 1]], [1, 0], [1, 0], lower=[0, 0, 0, -np.inf])
    result = project([-1e30, 0.9, 0.5, 7], P, device=device, weights=[1, 1, 1, 0])
    assert_allclose(result.x, [0, 0.7, 0.3, -0.4], atol=1e-12)


def test_a_row_with_no_penalty_is_never_held(device):
    P, Q = Polyhedron([[1, 1], [1, -1]], [1, 5], [1, 5]), np.array([[[1.0, 0], [0, 0]]])
    result = project([2, 0], P, device=device, metric=Q, penalty=[np.inf, 0])
    assert_allclose(result.x, [[2, -1]], atol=1e-12)


@pytest.mark.parametrize("spread", [0.001, 0.1, 10])
def test_a_large_dense_metric(spread):
    rng, n = np.random.default_rng(0), 140
    F, A = rng.normal(size=(n, n)), np.vstack([np.ones((2, n)), rng.random((3, n)) < 0.3])
    P = Polyhedron(A, [1, 1, 0.2, 0.2, -np.inf], [1, 1, 0.4, np.inf, 0.3], 0, 0.05)
    Q, (Y, cost) = F @ F.T / n + 0.1 * np.eye(n), spread * rng.normal(size=(2, 3, n))
    upper = np.where(rng.random((3, n)) < 0.1, 0, P.upper)
    result = project(Y + 1 / n, P, device="cpu", metric=Q, cost=cost, upper=upper)
    assert result.solved.all()
    assert spread > 1 or set(result.stats.stage) == {"dense"}
    for k, x in enumerate(result.x):
        known = solve_qp(P, Q, cost[k] - Q @ (Y[k] + 1 / n), upper=upper[k])
        assert_allclose(x, known, atol=1e-6)


def test_a_large_dense_metric_leaves_bad_points_their_statuses():
    n = 130
    P, Q, Y = Polyhedron(np.ones((1, n)), 1, 1, 0, 1), np.eye(n) + 1, np.zeros((4, n))
    Y[1, 0], lower = np.nan, np.zeros((4, n))
    lower[2], lower[3, 0] = 0.5, 2
    with pytest.warns(UnsolvedWarning):
        result = project(Y, P, device="cpu", metric=Q, lower=lower)
    assert result.status.tolist() == [0, Status.INVALID_INPUT, Status.INFEASIBLE, 2]
    assert_allclose(result.x[0], 1 / n)
    with pytest.warns(UnsolvedWarning):
        assert project(Y[0], P, device="cpu", metric=Q, time_limit=0).status == Status.TIME_LIMIT


@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_huge_weights_pin_their_variables(device, seed, is_warm):
    rng, P, Y = random_case(seed, count=3, m=6, n=20)
    X, is_pinned = project(Y, P).x, rng.random(Y.shape) < 0.2
    Y, weights = np.where(is_pinned, X, -Y), rng.uniform(1, 100, Y.shape)
    pins = {"lower": np.where(is_pinned, X, P.lower), "upper": np.where(is_pinned, X, P.upper)}
    start = np.ones(6) if is_warm else None
    found = project(Y, P, device=device, weights=weights * 1e18**is_pinned, warm_start=start)
    assert found.solved.all()
    assert_allclose(found.x, project(Y, P, weights=weights, **pins).x, atol=1e-6)
