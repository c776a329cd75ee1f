"""Each route and each method, against the finisher alone and the KKT conditions."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose
from truth import SIDES, assert_certified, bounds_around, proves_empty, random_case, seeds

from bench.problems import application, block_diagonal, points
from bench.switches import switched
from gpuproj import Polyhedron, Projector, Status, UnsolvedWarning, _native, project
from gpuproj._call.stats import Stage
from gpuproj._prepare.reduction import Model

pytestmark = pytest.mark.usefixtures("routes_only")


def general_route(method=Stage.FINISHER, steps=0):
    """One method for all points, and behind it the finisher, with no interior method to help."""
    return switched(special_routes=False, forced_method=int(method), forced_steps=steps)


def assert_like_the_finisher(P, Y, result, **options):
    assert_certified(P, Y, result, **options)
    with general_route():
        assert_allclose(result.x, project(Y, P, device="cpu", **options).x, atol=1e-6)


@pytest.mark.parametrize("method", [Stage.SPARSA, Stage.NEWTON, Stage.INTERIOR, Stage.SHARED_FACE])
@pytest.mark.parametrize("count", [2, 11])
@given(seeds)
def test_method(method, count, seed):
    _, P, Y = random_case(seed, count=count)
    with general_route(method, 50):
        result = project(Y, P, device="cpu")
    assert_like_the_finisher(P, Y, result)


@pytest.mark.parametrize(
    ("method", "stage"), [("SPARSA", "sparsa"), ("NEWTON", "newton"), ("INTERIOR", "newton")]
)
@pytest.mark.parametrize("count", [1, 20])
def test_method_finishes_points_itself(method, stage, count):
    P = application("birkhoff", 0.2)
    stage = "finisher" if (method, count) == ("INTERIOR", 1) else stage  # it polishes a lone point
    with general_route(Stage[method], 1000):
        assert (project(points(P, count), P, device="cpu").stats.stage == stage).all()


def test_points_on_one_face_share_one_factor():
    P = application("trajectory", 0.5)
    Y = points(P, 1) + 1e-6 * points(P, 50)
    result = project(Y, P, device="cpu")
    assert_like_the_finisher(P, Y, result)
    assert (result.stats.stage == "condensed").all()
    assert not result.stats.updates[1:].any()


@pytest.mark.parametrize("count", [3, 19])
@pytest.mark.parametrize("has_own_bounds", [False, True])
@given(seeds)
def test_the_condensed_method(count, has_own_bounds, seed):
    rng, P, Y = random_case(seed, count=count)
    own = {}
    if has_own_bounds:  # wider, so that equalities split, and held bounds go away
        for name, way in zip(SIDES, (-1, 1, -1, 1), strict=True):
            side = getattr(P, name)
            own[name] = side + way * rng.choice(
                [0, 0.3, np.inf], (count, len(side)), p=[0.6, 0.3, 0.1]
            )
    with general_route(Stage.CONDENSED, 1e12):
        result = project(Y, P, device="cpu", **own)
    assert_like_the_finisher(P, Y, result, **own)


@pytest.mark.parametrize("name", ["birkhoff", "flow", "trajectory", "portfolio", "dense"])
def test_the_condensed_method_needs_no_finisher(name):
    """With hundreds contested, dependent rows among them, and block steps."""
    P = application(name, 0.4 if name == "dense" else 0.2)
    with general_route(Stage.CONDENSED, 1e12):
        result = project(Y := 3 * points(P, 30), P, device="cpu")
    assert (result.stats.stage[1:] == "condensed").all()
    assert result.stats.updates.mean() > 10
    assert_like_the_finisher(P, Y, result)


def test_an_empty_sample_does_not_stop_the_condensed_method():
    P = application("trajectory", 0.3)
    Y, upper = points(P, 1) + 0.1 * points(P, 40), np.tile(P.upper, (40, 1))
    upper[20] = np.where(np.isfinite(P.lower), P.lower, -50)
    with general_route(Stage.CONDENSED, 1e12), pytest.warns(UnsolvedWarning):
        result = project(Y, P, device="cpu", upper=upper)
    assert np.flatnonzero(result.status).tolist() == [20]
    assert result.status[20] == Status.INFEASIBLE
    assert (np.delete(result.stats.stage, [0, 20]) == "condensed").all()


def test_a_projector_keeps_its_contest_until_the_points_move_away():
    P, rng = application("trajectory", 1), np.random.default_rng(0)
    projector, (here, there) = Projector(P, "cpu"), 3 * points(P, 2)

    def means(centre):
        Y = centre + 0.2 * rng.normal(size=(64, P.shape[1]))
        assert_certified(P, Y, result := projector.project(Y))
        assert (result.stats.stage == "condensed").all()
        return result.stats.iterations.mean(), result.stats.updates.mean()

    (first_rounds, pivots), *_, (later_rounds, _) = (means(here) for _ in range(4))
    assert later_rounds < 1.1 < first_rounds
    later_pivots = [means(here + share * (there - here))[1] for share in np.linspace(0, 1, 30)]
    # They rise as the points leave the face, and fall back with each new mean.
    assert min(later_pivots[10:]) < 1.5 * pivots < max(later_pivots[:10])


def test_the_condensed_method_has_the_same_bits_for_any_workers():
    P = application("trajectory", 0.5)
    Y = points(P, 1) + 0.3 * points(P, 5000)
    first, second = (project(Y, P, device="cpu", workers=workers) for workers in (1, 3))
    assert (first.stats.stage == "condensed").mean() > 0.99
    np.testing.assert_array_equal(first.x, second.x)


@given(seeds)
def test_disjoint_rows(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 5), rng.integers(30, 120)
    A = (rng.integers(m + 1, size=n) == np.arange(m)[:, None]) * rng.normal(size=n)
    inside = rng.normal(size=n)
    P = Polyhedron(A, *bounds_around(rng, A @ inside, 0.4), *bounds_around(rng, inside, 0.05))
    Y = 3 * rng.normal(size=(8, n))
    result = project(Y, P, device="cpu")
    assert set(result.stats.stage) <= {"disjoint_rows", "box"}
    assert_like_the_finisher(P, Y, result)


@given(seeds)
def test_chains(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(8, 40)
    A = np.diff(np.eye(n), axis=0) * rng.uniform(0.5, 2, (n - 1, n))
    A = A[(rng.random(n - 1) < 0.9) | (np.arange(n - 1) < 4)][:, rng.permutation(n)]
    inside, signs = rng.normal(size=n), rng.choice([-1, 1], len(A))
    bound = signs * (A @ inside - rng.random(len(A)))
    rows = np.where(signs > 0, bound, -np.inf), np.where(signs > 0, np.inf, bound)
    reach = rng.choice([np.inf, 1, 2], (2, n), p=[0.7, 0.15, 0.15])
    P = Polyhedron(signs[:, None] * A, *rows, inside - reach[0], inside + reach[1])
    Y = 3 * rng.normal(size=(8, n))
    result = project(Y, P, device="cpu")
    assert set(result.stats.stage) <= {"chains", "disjoint_rows"}
    assert_like_the_finisher(P, Y, result)


def test_bounded_isotonic_regression():
    P = Polyhedron(np.diff(np.eye(60), axis=0), 0, np.inf, -0.1, 0.1)
    Y = points(P, 20)
    result = project(Y, P, device="cpu")
    assert (result.stats.stage == "chains").all()
    assert_like_the_finisher(P, Y, result)


@pytest.mark.parametrize("shape", [(30, 8), (700, 6), (12, 20)])
@given(seeds)
def test_dense(shape, seed):
    rng = np.random.default_rng(seed)
    A, inside = rng.normal(size=shape), rng.normal(size=shape[1])
    A[1] = A[0] - A[2]
    slack = rng.random(len(A)) * (np.arange(len(A)) > 2)
    P = Polyhedron(A, A @ inside - slack, A @ inside + 2 * slack, inside - 1, np.inf)
    Y = 3 * rng.normal(size=(5, shape[1]))
    result = project(Y, P, device="cpu")
    assert (result.stats.stage == "dense").all()
    assert_like_the_finisher(P, Y, result)


def test_dense_columns_stay_out_of_the_factor():
    rng = np.random.default_rng(0)
    A = sp.hstack([sp.eye_array(300), rng.normal(size=(300, 3))])
    P = Polyhedron(A, -0.2, 0.1, -0.5, 0.5)
    assert _native.Ordering(Model(P._matrix, P._bounds, None).problem).analysis.dense_columns == [
        300,
        301,
        302,
    ]
    Y = points(P, 30)
    assert_like_the_finisher(P, Y, project(Y, P, device="cpu"))


@pytest.mark.parametrize("condition", [1e5, 1e6])
def test_ill_conditioned_dense_columns_still_give_a_ray(condition):
    rng = np.random.default_rng(1)
    left, _, right = np.linalg.svd(rng.normal(size=(300, 40)), full_matrices=False)
    A = left * np.geomspace(1, 1 / condition, 40) @ right
    ray, b = rng.random(300) * (rng.random(300) < 0.2), rng.normal(size=300)
    A[-1], ray[-1] = -ray[:-1] @ A[:-1], 1
    b[-1] += 1 - ray @ b
    P = Polyhedron(np.hstack([A, np.eye(300)]), b, upper=np.repeat([np.inf, 0], [40, 300]))
    with pytest.warns(UnsolvedWarning):
        result = project(rng.normal(size=340), P, device="cpu")
    assert result.status == Status.INFEASIBLE
    assert proves_empty(P, result.certificate)


def test_conjugate_gradients_stand_in_for_a_costly_factor(monkeypatch):
    P = application("scattered", 1.5)
    Y = points(P, 1)
    with general_route():
        iterative = project(Y, P, device="cpu")
        monkeypatch.setattr(_native.switches, "conjugate_gradients", False)
        direct = project(Y, P, device="cpu")
    assert_certified(P, Y, iterative)
    assert_allclose(iterative.x, direct.x, atol=1e-6)
    assert iterative.stats.factorizations < direct.stats.factorizations


@pytest.fixture
def small_leaves(monkeypatch):
    monkeypatch.setattr(_native.switches, "leaf_entries", 60)


def test_independent_blocks(small_leaves):
    P = block_diagonal(application("flow", 0.02), 12)
    Y = points(P, 40)
    result = project(Y, P, device="cpu")
    assert result.stats.route == "multilevel"
    assert_like_the_finisher(P, Y, result)
    upper = np.ones((2, P.shape[1]))
    upper[1, -24:] = 0.01
    with pytest.warns(UnsolvedWarning):
        result = project(Y[:2], P, upper=upper, device="cpu")
    assert result.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
    assert proves_empty(P, result.certificate[1], upper=upper[1])


def test_separator_tree(small_leaves):
    P = application("flow", 0.2)
    Y = points(P, 5)
    with switched(separator_tree=True):
        result = project(Y, P, device="cpu")
    assert result.stats.route == "multilevel"
    assert_like_the_finisher(P, Y, result)


@pytest.mark.parametrize("term", [None, "weights", "penalty"])
@pytest.mark.parametrize("scale", [1e-60, 1, 1e15])
def test_sparsa_reaches_more_digits_than_its_floats_have(scale, term):
    rng, A = np.random.default_rng(0), application("birkhoff", 0.1).A
    (m, n), rows = A.shape, np.arange(A.shape[0]) % 2
    P = Polyhedron(A, np.where(rows, scale, 0.5 * scale), scale, 0, np.inf)
    Y = scale * rng.uniform(-1, 1, (21, n))
    options = {
        None: {},
        "weights": {"weights": rng.uniform(0.5, 2, (21, n))},
        "penalty": {"penalty": scale * rng.choice([0, 0.1, np.inf], (21, m))},
    }[term]
    with general_route(Stage.SPARSA, 3000):
        result = project(Y, P, device="cpu", tol=1e-13, **options)
    assert result.solved.all()
    assert set(result.stats.stage) == {"sparsa"}
    with general_route():
        expected = project(Y, P, device="cpu", tol=1e-13, **options)
    assert_allclose(result.x / scale, expected.x / scale, rtol=0, atol=1e-11)


def test_the_dense_method_soon_hands_on_a_point_on_which_it_cycles():
    rng = np.random.default_rng(0)
    P = Polyhedron(rng.normal(size=(120, 40)) * np.geomspace(1, 1000, 40), row_upper=0)
    result = project(Y := rng.normal(size=(16, 40)), P, device="cpu")
    assert result.stats.route == "dense"
    assert result.stats.iterations.max() < 1000
    assert_certified(P, Y, result)
