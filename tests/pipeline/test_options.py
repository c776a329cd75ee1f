import copy
import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from truth import SIDES, assert_certified, bounds_around, random_case, reference_projection, seeds

from bench.problems import application, points
from gpuproj import Polyhedron, Projector, project


@given(seeds)
def test_weights(device, seed):
    rng, P, Y = random_case(seed)
    weights = 10 ** rng.uniform(-1.5, 1.5, P.shape[1])
    result = project(Y, P, weights=weights, device=device)
    assert_certified(P, Y, result, weights=weights)
    assert_allclose(result.x, reference_projection(P, Y, weights), atol=1e-4)


@given(seeds)
def test_each_point_has_its_own_bounds(device, seed):
    rng, P, Y = random_case(seed, count=11)
    inside = rng.normal(size=Y.shape)
    sides = *bounds_around(rng, inside @ P.A.T.toarray()), *bounds_around(rng, inside, 0.05)
    bounds = dict(zip(SIDES, sides, strict=True))
    projector = Projector(P, device)
    before = projector.project(Y)
    assert_certified(P, Y, projector.project(Y, **bounds), **bounds)
    assert_allclose(projector.project(Y).x, before.x, atol=1e-6)


def test_bounds_broadcast_against_the_batch(device):
    P = Polyhedron(np.ones((1, 3)), 1, 1, 0)
    totals = np.array([1.0, 2.0]).reshape(2, 1, 1)
    result = project(
        np.zeros((2, 5, 3)), P, row_lower=totals, row_upper=totals, upper=1e20, device=device
    )
    assert_allclose(result.x, np.broadcast_to(totals / 3, (2, 5, 3)))


def test_bounds_of_a_call_undo_what_presolve_concluded(device):
    P = Polyhedron([[1, 1], [1, 0]], [2, -np.inf], [np.inf, 1], 0, 1)
    projector = Projector(P, device)
    assert_allclose(projector.project([0, 3]).x, [1, 1])
    assert_allclose(projector.project([0, 3], upper=5).x, [0, 3])


@pytest.mark.parametrize("name", ["flow", "scattered"])
def test_a_warm_start_saves_iterations(device, name):
    P = application(name, 0.05)
    Y = points(P, 5)
    cold = project(Y, P, device=device)
    for start in (cold, cold.multipliers):
        warm = project(Y, P, warm_start=start, device=device)
        assert_certified(P, Y, warm)
        steps = [(r.stats.iterations + r.stats.sparsa_iterations).sum() for r in (warm, cold)]
        assert steps[0] < steps[1] / 3


@given(seeds)
def test_a_bad_warm_start_does_no_harm(device, seed):
    rng, P, Y = random_case(seed)
    start = rng.choice([np.nan, np.inf, -1e30, 1e9, -3, 0], (len(Y), P.shape[0]))
    result = project(Y, P, warm_start=start, device=device)
    assert result.solved.all()
    assert_allclose(result.x, project(Y, P, device="cpu").x, atol=1e-6)


@pytest.mark.parametrize("tol", [1e-4, 1e-13])
def test_tol(device, tol):
    P = application("birkhoff", 0.03)
    Y = points(P, 5)
    result = project(Y, P, tol=tol, device=device)
    assert_certified(P, Y, result, tol)
    assert (result.error <= tol).all()


@given(seeds)
def test_calls_on_one_point_after_another(seed):
    _, P, Y = random_case(seed)
    projector, result, kept = Projector(P, "cpu"), None, []
    for k, y in enumerate(Y):
        result = projector.project(y, warm_start=result if k % 2 else None)
        kept.append(result)
    for y, result in zip(Y, kept, strict=True):
        assert_certified(P, y, result)
    assert projector.project(Y[:1]).stats.stage.shape == (1,)


@pytest.mark.parametrize(
    ("name", "stage"), [("simplex", "disjoint_rows"), ("isotonic", "chains"), ("tall", "small")]
)
@pytest.mark.parametrize("shape", [(), (1,)])
def test_lone_points_keep_their_route_and_their_own_arrays(name, stage, shape):
    P = application(name, 0.1)
    Y = np.random.default_rng(0).normal(size=(6, *shape, P.shape[1]))
    projector, results = Projector(P, "cpu"), [None]
    for y in Y:
        results.append(projector.project(y, warm_start=results[-1]))
    for y, result in zip(Y, results[1:], strict=True):
        assert_certified(P, y, result)
        assert_array_equal(result.stats.stage, np.full(shape, stage))
        assert np.shape(result.stats.stage) == shape


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_copies(device, clone):
    _, P, Y = random_case(1)
    projector = Projector(P, device, weights=np.arange(1, P.shape[1] + 1))
    result = projector.project(Y)
    assert_array_equal(clone(projector).project(Y).x, result.x)
    assert_array_equal(clone(result).stats.iterations, result.stats.iterations)
    assert repr(clone(P)) == repr(P)


def test_progress_bar(device, capsys):
    P = application("simplex", 0.01)
    project(points(P, 37), P, progress=True, device=device)
    assert "37/37" in capsys.readouterr().err


def test_stats_and_trace(tmp_path):
    P = application("flow", 0.2)
    stats = project(points(P, 40), P, device="cpu").stats
    assert (stats.device, stats.route) == ("cpu", "general")
    assert "none" not in stats.stage
    assert stats.factorizations.sum() > 0
    stats.write_trace(tmp_path / "trace.json")
    events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    assert {event["name"] for event in events if event["ph"] == "X"} == set(stats.seconds)


def test_summaries():
    P = Polyhedron([[1, 1, 0]], 1, 1, [0, 0, -np.inf])
    assert repr(P) == "<Polyhedron: 3 variables (2 bounded), 1 rows (1 equalities), 2 nonzeros>"
    assert repr(project(np.ones((4, 3)), P)) == "<Result: x of shape (4, 3), 4 SOLVED>"
