"""Masks, mixed units and distant points, each against the problem without them."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings, strategies
from numpy.testing import assert_allclose
from truth import assert_certified, random_case, seeds, sides_of

from bench.problems import application, block_diagonal, points
from gpuproj import Polyhedron, Projector, Status, UnsolvedWarning, project

FLOAT32_MASK, FLOAT64_MASK = (float(np.finfo(kind).min) for kind in (np.float32, float))
masks = strategies.sampled_from([-1e4, -1e9, -1e30, FLOAT32_MASK, FLOAT64_MASK])
scales = strategies.sampled_from([1e-100, 1e-12, 1e-6, 1e6, 1e12, 1e17])
few = settings(max_examples=settings().max_examples // 5)
SIMPLEX = Polyhedron(np.ones((1, 4)), 1, 1, 0)
ROUTES = {
    "box": Polyhedron(None, lower=np.zeros(30), upper=1),
    "disjoint_rows": application("simplex", 0.03),
    "chains": Polyhedron(np.diff(np.eye(12), axis=0), -0.3, np.inf, 0),
    "dense": Polyhedron(np.random.default_rng(0).normal(size=(40, 8)), row_upper=1, lower=0),
    "general": application("birkhoff", 0.14),
}
by_route = pytest.mark.parametrize("route", ROUTES)


def joined(*polyhedra):
    sides = map(np.concatenate, zip(*map(sides_of, polyhedra), strict=True))
    return Polyhedron(sp.block_diag([P.A for P in polyhedra]), *sides)


def scaled(P, factor):
    return Polyhedron(P.A, *(factor * side for side in sides_of(P)))


def test_masked_logits(device):
    result = project([1.7, 1.5, -0.3, FLOAT32_MASK], SIMPLEX, device=device)
    assert_allclose(result.x, [0.6, 0.4, 0, 0], atol=1e-8)


@pytest.mark.parametrize("mask", [-1e9, -1e30, FLOAT32_MASK, FLOAT64_MASK])
@pytest.mark.parametrize("n", [3, 64, 1000])
def test_a_wholly_masked_simplex_has_equal_shares(device, mask, n, request):
    if mask == FLOAT64_MASK and "routes_only" in request.fixturenames:
        mask /= n  # the multiplier of a row of unit norm would overflow
    result = project(np.full(n, mask), Polyhedron(np.ones((1, n)), 1, 1, 0), device=device)
    assert_allclose(result.x, 1 / n, rtol=1e-9)


@pytest.mark.parametrize("mask", [-1e9, FLOAT32_MASK])
def test_a_padded_matrix_is_projected_like_the_unpadded_one(device, mask):
    Y = np.random.default_rng(0).normal(size=(9, 6, 6))
    padded = np.pad(Y, ((0, 0), (0, 2), (0, 2)), constant_values=mask)
    x = project(padded.reshape(9, 64), application("birkhoff", 1 / 16), device=device).x
    expected = project(Y.reshape(9, 36), application("birkhoff", 36 / 1024), device="cpu").x
    assert_allclose(x.reshape(9, 8, 8)[:, :6, :6].reshape(9, 36), expected, atol=1e-6)


@by_route
@few
@given(seeds, masks)
def test_a_mask_is_a_bound(device, route, seed, mask):
    P, rng = ROUTES[route], np.random.default_rng(seed)
    Y = points(P, 5, seed)
    is_masked = rng.permuted(np.tile(np.arange(P.shape[1]) < 2, (5, 1)), axis=1)
    is_masked[0] = False
    result = project(masked := np.where(is_masked, mask, Y), P, device=device)
    assert result.stats.route in (route, "small", "device")
    assert_certified(P, masked, result)
    expected = project(Y, P, upper=np.where(is_masked, 0, P.upper), device="cpu")
    assert_allclose(result.x, expected.x, atol=1e-6)


@given(seeds, masks)
def test_masks_on_any_polyhedron(device, seed, mask):
    """Those variables are masked that are on a bound anyway, so the answer stays."""
    _, P, Y = random_case(seed)
    x = project(Y, P, tol=1e-12, device="cpu").x
    masked = np.where(x == P.lower, mask, np.where(x == P.upper, -mask, Y))
    result = project(masked, P, device=device)
    assert_certified(P, masked, result)
    assert_allclose(result.x, x, atol=1e-6)


@by_route
@few
@given(seeds, scales)
def test_an_independent_block_of_any_scale_changes_nothing(device, route, seed, scale):
    P, (_, other, Z) = ROUTES[route], random_case(seed, count=4)
    both, Y = joined(P, scaled(other, scale)), np.hstack([points(P, 4, seed), scale * Z])
    result = project(Y, both, device=device)
    assert_certified(both, Y, result)
    own, others = np.hsplit(result.x, [P.shape[1]])
    assert_allclose(own, project(Y[:, : P.shape[1]], P, device="cpu").x, atol=1e-6)
    assert_allclose(others / scale, project(Z, other, device="cpu").x, atol=1e-6)


def test_large_blocks_in_other_units():
    P = block_diagonal(application("flow", 0.1), 50)
    both, Y = joined(P, scaled(P, 1e12)), points(P, 3)
    result = project(np.hstack([Y, 1e12 * Y]), both, device="cpu")
    assert result.stats.route == "multilevel"
    own, others = np.hsplit(result.x, 2)
    assert_allclose(own, others / 1e12, atol=1e-6)


@by_route
@few
@given(seeds, scales)
def test_rescaling(device, route, seed, scale):
    P, rng = ROUTES[route], np.random.default_rng(seed)
    Y, by_row = points(P, 4, seed), 10 ** rng.uniform(-6, 1, P.shape[0])
    sides = scale * by_row * P.row_lower, scale * by_row * P.row_upper
    other = Polyhedron(sp.diags_array(by_row) @ P.A, *sides, scale * P.lower, scale * P.upper)
    result = project(scale * Y, other, device=device)
    assert_certified(other, scale * Y, result)
    assert_allclose(result.x / scale, project(Y, P, device="cpu").x, atol=1e-6)


@pytest.mark.parametrize("name", ["simplex", "birkhoff", "portfolio", "flow"])
@pytest.mark.parametrize("distance", [1e6, 1e9, 1e15, 1e200])
def test_a_distant_point_lands_in_the_set_or_is_reported(device, name, distance):
    P = application(name, 0.06)
    with warnings.catch_warnings(action="ignore"):
        result = project(distance * points(P, 6), P, device=device)
    assert set(result.status) <= {Status.SOLVED, *[Status.INACCURATE] * (distance > 1e9)}
    activity = result.x[result.solved] @ P.A.T
    assert_allclose(activity, np.clip(activity, P.row_lower, P.row_upper), atol=1e-7)


def test_rows_of_small_terms_are_met(device):
    """As in a metabolic network: a sparse y, and coefficients of every size."""
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 0, 1], (30, 70), p=[0.04, 0.92, 0.04])
    P = Polyhedron(signs * 10 ** rng.uniform(-6, 2, signs.shape), 0, 0, -10, 1000)
    Y = 10 * rng.random((6, 70)) * (rng.random((6, 70)) < 0.1)
    assert_certified(P, Y, project(Y, P, device=device))


def test_masks_cost_no_more_steps():
    P = application("birkhoff", 0.25)
    Y = points(P, 64)
    masked = np.where(points(P, 64, seed=1) > 0.9, FLOAT32_MASK, Y)
    plain, with_masks = (project(each, P, device="cpu").stats for each in (Y, masked))
    for counter in ("sparsa_iterations", "iterations"):
        assert getattr(with_masks, counter).sum() <= 1.5 * getattr(plain, counter).sum() + 64


def test_a_mask_excuses_no_absurd_start(device):
    P = ROUTES["general"]
    Y = np.where(np.arange(P.shape[1]) == 5, -1e30, points(P, 3))
    start = np.tile(np.repeat([1e20, -1e20], P.shape[0] // 2), (3, 1))
    found = project(Y, P, warm_start=start, device=device).x
    assert_allclose(found, project(Y, P, device="cpu").x, atol=1e-7)


def transport(surplus):
    rng = np.random.default_rng(0)
    supplies, demands = rng.dirichlet(np.ones(6), 2)
    totals = np.r_[supplies * (1 + surplus), demands]
    return Polyhedron(application("birkhoff", 36 / 1024).A, totals, totals, 0)


@pytest.mark.parametrize("surplus", [1e-8, 1e-7, 1.5e-6])
def test_a_set_that_is_empty_by_less_than_tol_is_solved(device, surplus):
    P = transport(surplus)
    Y, projector = points(P, 40) / 36, Projector(P, device, 1e-6)
    assert_certified(P, Y, projector.project(Y), tol=1e-6)
    assert_certified(P, Y[0], projector.project(Y[0]), tol=1e-6)


def test_the_warning_says_by_how_much_a_set_is_empty():
    with pytest.warns(UnsolvedWarning, match=r"only by about [45].\de-08"):
        assert (project(np.zeros((3, 36)), transport(1e-7)).status == Status.INFEASIBLE).all()


def test_the_warning_for_an_infinite_mask_names_the_remedies():
    with pytest.warns(UnsolvedWarning, match="finite value .* `upper=`"):
        assert project([1, 0, 0, -np.inf], SIMPLEX).status == Status.INVALID_INPUT
