"""Small calls cross into the kernels once. They must behave as all others do."""

import copy
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from truth import assert_certified, random_case, seeds

from bench.problems import application, points
from gpuproj import Polyhedron, Projector, Status, UnsolvedWarning, _native, project
from gpuproj._call.arguments import ARGUMENTS, Argument
from gpuproj._pipeline.runner import Runner

SIZES = {"simplex": 0.01, "tall": 0.1, "dense": 0.2, "isotonic": 0.03, "flow": 0.05}


@pytest.fixture
def planned(monkeypatch):
    """An entry for each time that Python has taken a hand in a call."""
    calls = []
    for name in ("run", "run_whole"):
        method = getattr(Runner, name)
        spy = lambda *given, method=method, **named: calls.append(method) or method(*given, **named)  # noqa: E731
        monkeypatch.setattr(Runner, name, spy)
    return calls


def warmed(P, Y, **keywords):
    projector = Projector(P, "cpu")
    for _ in range(3):
        projector.project(Y, **keywords)
    return projector


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.parametrize("shape", [(), (5,), (2, 8)])
def test_later_calls_skip_python(name, shape, planned):
    P = application(name, SIZES[name])
    first, Y = (points(P, int(np.prod(shape)), seed).reshape(*shape, -1) for seed in (0, 1))
    projector = warmed(P, first)
    planned.clear()
    result = projector.project(Y)
    assert not planned
    assert_certified(P, Y, result)
    fresh = project(Y, P, device="cpu")
    assert_allclose(result.x, fresh.x, atol=1e-7)
    for field in ("multipliers", "status", "error", "certificate"):
        ours, theirs = getattr(result, field), getattr(fresh, field)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert result.stats.stage.shape == result.stats.iterations.shape == shape
    assert result.stats.seconds["total"] > 0


@given(seeds)
def test_own_bounds_may_change_anywhere(device, seed):
    rng, P, Y = random_case(seed, count=4)
    projector = Projector(P, device)
    for share in (0.1, 0.1, 0.1, 0.5, 0.5, 1):
        upper = P.upper + rng.random(Y.shape) * (rng.random(P.shape[1]) < share)
        row_lower = P.row_lower - rng.random(P.shape[0]) * (rng.random(P.shape[0]) < share)
        result = projector.project(Y, upper=upper, row_lower=row_lower)
        assert_certified(P, Y, result, upper=upper, row_lower=row_lower)


@pytest.mark.parametrize("name", SIZES)
def test_a_bad_point_spoils_no_other(name):
    P = application(name, SIZES[name])
    Y, upper = points(P, 6), np.tile(P.upper, (6, 1))
    projector = warmed(P, Y, upper=upper)
    expected = projector.project(Y, upper=upper).x
    Y[1, 0], upper[3, 2] = np.nan, np.nan
    with pytest.warns(UnsolvedWarning, match="2 of 6"):
        result = projector.project(Y, upper=upper)
    assert np.flatnonzero(result.status == Status.INVALID_INPUT).tolist() == [1, 3]
    assert_allclose(result.x[[0, 2, 4, 5]], expected[[0, 2, 4, 5]], atol=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        {"Y": np.zeros((4, 9))},
        {"Y": np.zeros((4, 10), complex)},
        {"upper": np.ones((3, 10))},
        {"upper": np.ones((4, 11))},
        {"time_limit": -1.0},
        {"time_limit": float("nan")},
        {"warm_start": np.zeros((4, 2))},
    ],
)
def test_errors_are_those_of_a_first_call(change):
    P, usual = application("simplex", 0.01), {"Y": np.zeros((4, 10)), "upper": np.ones((4, 10))}
    messages = []
    for projector in (Projector(P, "cpu"), warmed(P, **usual)):
        with pytest.raises((TypeError, ValueError)) as caught:
            projector.project(**usual | change)
        messages.append(repr(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        lambda Y: Y.astype(">f8"),
        lambda Y: np.repeat(Y, 2, axis=1)[:, ::2],
        lambda Y: np.frombuffer(b"\0" + Y.tobytes(), offset=1).reshape(Y.shape),
        lambda Y: np.frombuffer(Y.tobytes()).reshape(Y.shape),
    ],
)
def test_other_layouts(form):
    P = application("tall", 0.1)
    Y = points(P, 4)
    result = warmed(P, Y).project(form(Y))
    assert_certified(P, Y, result)
    assert result.x.flags.writeable


def test_an_empty_set_gets_its_ray():
    P = Polyhedron(np.ones((1, 3)), 1, 1, lower=0)
    Y, upper = np.eye(3), np.ones((3, 3))
    projector = warmed(P, Y, upper=upper)
    upper[1] = 0.1
    with pytest.warns(UnsolvedWarning):
        result = projector.project(Y, upper=upper)
    assert result.status.tolist() == [0, Status.INFEASIBLE, 0]
    assert result.certificate[1] > 0


def test_time_runs_out():
    P = application("flow", 0.3)
    projector = warmed(P, points(P, 8))
    with warnings.catch_warnings(action="ignore"):
        result = projector.project(points(P, 8, seed=1), time_limit=1e-9)
    assert (result.status == Status.TIME_LIMIT).all()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_lazy_result_is_stored_whole(duplicate):
    P = application("tall", 0.1)
    Y = points(P, 3)
    projector = warmed(P, Y, upper=np.full(10, 0.1))
    result = projector.project(Y, upper=np.full(10, 0.1))
    stored = duplicate(result)
    assert "_packed" not in vars(stored)
    assert_array_equal(stored.multipliers, result.multipliers)
    assert_array_equal(projector.vjp(stored, Y).upper, projector.vjp(result, Y).upper)


def test_the_same_calls_give_the_same_bits():
    P = application("flow", 0.05)
    first, second = (
        [projector.project(points(P, 3, seed)).x for seed in range(40)]
        for projector in (Projector(P, "cpu", workers=workers) for workers in (1, 2))
    )
    assert_array_equal(first, second)


def test_threads_share_a_plan():
    P = application("flow", 0.05)
    projector, batches = warmed(P, points(P, 3)), [points(P, 3, seed) for seed in range(100)]
    with ThreadPoolExecutor(4) as pool:
        for Y, result in zip(batches, pool.map(projector.project, batches), strict=True):
            assert_certified(P, Y, result)


def test_a_small_call_starts_no_thread(monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread has started"))
    P = application("flow", 0.05)
    projector, Y = Projector(P, "cpu", workers=4), points(P, 8)
    for _ in range(3):
        projector.vjp(projector.project(Y), Y)


def test_a_route_takes_a_series_with_many_equalities_unless_each_point_has_its_own_norm():
    P = application("trajectory", 0.05)
    Y, projector = np.random.default_rng(0).normal(size=(32, P.shape[1])), Projector(P, "cpu")
    shared, own = projector.project(Y), projector.project(Y, weights=np.ones_like(Y))
    assert (shared.stats.route, own.stats.route) == ("dense", "small")
    np.testing.assert_allclose(shared.x, own.x, atol=1e-9)


@pytest.mark.parametrize("name", SIZES)
def test_a_first_call_is_one_crossing_too(name, planned):
    P = application(name, SIZES[name])
    assert project(points(P, 2), P, device="cpu", workers=1).solved.all()
    assert [method.__name__ for method in planned] == ["run_whole"]


@pytest.mark.parametrize("name", ["simplex", "flow"])
@pytest.mark.parametrize(
    "upper", [5, 5.0, np.float64(5), np.full(1, 5, "f"), np.full((4, 1), 5.0), np.full((1, 1), 5.0)]
)
def test_scalars_and_masks_skip_python(name, upper, planned):
    P = application(name, SIZES[name])
    Y, full = points(P, 4), np.full((4, P.shape[1]), 5.0)
    projector = warmed(P, Y, upper=full)
    Y[:, 0] = -1e9
    planned.clear()
    result = projector.project(Y, upper=upper)
    assert not planned
    assert_certified(P, Y, result, upper=full)


def test_one_odd_batch_does_not_choose_the_method_for_good():
    P = application("birkhoff", 0.25)
    usual, projector = points(P, 8), Projector(P, "cpu")
    assert set(Projector(P, "cpu").project(usual).stats.stage) == {"sparsa"}
    assert "sparsa" not in projector.project(300 * usual).stats.stage
    for seed in range(1100):
        stages = projector.project(points(P, 8, seed)).stats.stage
    assert set(stages) == {"sparsa"}


def test_the_kernels_refuse_an_argument_that_they_would_drop():
    with pytest.raises(ValueError, match="no field for the argument colour"):
        _native.declare_arguments([ARGUMENTS["Y"], Argument("colour", ("rows",))])
