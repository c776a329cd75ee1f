import copy

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from truth import random_case, seeds

from bench.sets import ball_and_polyhedron_by_clarabel, tomography
from gpuproj import Polyhedron, Status, UnsolvedWarning, project
from gpuproj.sets import Ball, Box, Halfspace, find_point, nearest_point
from gpuproj.sets._active_set import ActiveSet
from gpuproj.sets._box_step import cut_within_box
from gpuproj.sets._shapes import Cut

CIRCLES = [Ball([2.9, 0], 3), Ball([-2.9, 0], 3)]
CORNER = np.array([0, np.sqrt(0.59)])

# Pang's Table 4.1: the distance to the corner after each iteration.
TABLE = {
    nearest_point: [
        2.95,
        1.48,
        0.216,
        0.154,
        1.60e-2,
        5.22e-3,
        7.91e-5,
        6.91e-6,
        1.67e-9,
        1.21e-11,
    ],
    find_point: [2.95, 0.798, 0.170, 7.57e-2, 8.04e-3, 1.38e-3, 1.79e-5, 4.84e-7, 8.28e-11],
}


@pytest.mark.parametrize("solve", TABLE)
def test_two_circles(solve):
    distances = []
    result = solve(
        [0, 10], CIRCLES, callback=lambda x: distances.append(np.linalg.norm(x - CORNER))
    )
    assert_allclose(distances[: len(TABLE[solve])], TABLE[solve], rtol=0.01)
    assert result.iterations == 11
    assert np.linalg.norm(result.x - CORNER) < 1e-14


def is_inside(P, x, tol=1e-9):
    rows = (P.A @ x >= P.row_lower - tol) & (P.A @ x <= P.row_upper + tol)
    return rows.all() and ((x >= P.lower - tol) & (x <= P.upper + tol)).all()


@given(seeds)
def test_polyhedra_in_pieces(seed):
    _, P, Y = random_case(seed, count=1, m=12)
    halves = [Polyhedron(P.A[k::2], P.row_lower[k::2], P.row_upper[k::2]) for k in (0, 1)]
    pieces = [*halves, Box(P.lower, P.upper)]
    for sets in ([P], pieces):
        assert_allclose(nearest_point(Y[0], sets).x, project(Y[0], P).x, atol=1e-7)
        assert is_inside(P, find_point(Y[0], sets).x)


@pytest.mark.parametrize("stored", [1000, 5])
@pytest.mark.parametrize("seed", range(4))
def test_a_ball_cut_by_a_polyhedron(seed, stored):
    rng = np.random.default_rng(seed)
    P, ball = (
        Polyhedron(rng.normal(size=(4, 7)), row_upper=0.3 * rng.random(4)),
        Ball(np.zeros(7), 1),
    )
    x0 = 1.5 * rng.normal(size=7)
    result = nearest_point(x0, [ball, P], max_halfspaces=stored)
    assert_allclose(result.x, ball_and_polyhedron_by_clarabel(x0, ball, P), atol=1e-4)


def test_aggregation_bounds_what_is_stored_and_keeps_the_projection():
    rng = np.random.default_rng(0)
    active = ActiveSet(np.zeros(10), capacity=3)
    for _ in range(30):
        normal = Cut.scaled(np.abs(rng.normal(size=10)) ** 3, 0).normal
        active.step(Cut(normal, normal @ active.x + 0.1))
        assert len(active.cuts) <= 3
        assert_allclose(
            active.multipliers @ [cut.normal for cut in active.cuts], active.x, atol=1e-10
        )


@given(seeds)
def test_the_degenerate_step_is_the_exact_projection(seed):
    rng = np.random.default_rng(seed)
    active = ActiveSet(np.zeros(8), capacity=9)
    for _ in range(7):
        normal, x = Cut.scaled(rng.normal(size=8), 0).normal, active.x
        cuts = [*active.cuts, Cut(normal, normal @ x + 1)]
        active.degenerate_step(cuts[-1])
        assert_allclose(active.x, project(x, Polyhedron(*zip(*cuts, strict=True))).x, atol=1e-6)


@given(seeds)
def test_the_box_step_reaches_the_projection(seed):
    rng = np.random.default_rng(seed)
    x, normal = rng.random(6), Cut.scaled(rng.normal(size=6), 0).normal
    offset = 0.2 * normal @ x + 0.8 * np.maximum(normal, 0).sum()
    deeper = cut_within_box(Box(np.zeros(6), 1), x, Cut(normal, offset))
    expected = project(x, Polyhedron([normal], offset, np.inf, 0, 1)).x
    assert_allclose(x + deeper.depth(x) * deeper.normal, expected, atol=1e-9)


def test_a_function_is_a_set():
    result = nearest_point(
        [3, 3], [lambda x: x / max(1, np.linalg.norm(x)), copy.deepcopy(Halfspace([1, 0], 0.6))]
    )
    assert_allclose(result.x, [0.6, 0.8], atol=1e-9)


APART = {
    "balls": [Ball([2, 0, 0], 1), Ball([-2, 0.5, 0], 1)],
    "half-spaces": [Halfspace([1, 1, 0], -1), Halfspace([-1, 0, 0], 0), Halfspace([0, -1, 0], 0)],
    "box and ball": [Box(0, 1), Ball([3, 3, 0], 1)],
    "an empty polyhedron": [Polyhedron([[1, 1, 1]], 4, 4, 0, 1)],
}


@pytest.mark.parametrize("solve", [nearest_point, find_point])
@pytest.mark.parametrize("sets", APART.values(), ids=APART)
def test_an_empty_intersection_has_a_certificate(solve, sets):
    with pytest.warns(UnsolvedWarning, match="INFEASIBLE"):
        result = solve([0.5, 4, 1], sets)
    normals, offsets, weights = result.certificate
    assert (weights >= 0).all()
    assert weights @ offsets > 1e6 * np.linalg.norm(weights @ normals)


def test_a_limit_is_reported():
    with pytest.warns(UnsolvedWarning, match="maxiter"):
        result = nearest_point([0, 10], CIRCLES, maxiter=3)
    assert (result.status, result.iterations) == (Status.ITERATION_LIMIT, 3)


@pytest.mark.parametrize("method", ["art3", "extended-art"])
def test_art_ends_strictly_inside(method):
    slabs = tomography(8)
    result = find_point(np.zeros(64), [slabs, Box(0, 1)], method, tol=1e-300, maxiter=20_000)
    assert result.solved
    assert is_inside(
        Polyhedron(slabs.A, slabs.row_lower, slabs.row_upper, 0, 1), result.x, tol=1e-14
    )


def test_bad_input():
    with pytest.raises(ValueError, match=r"sets\[1\] has 3 dimensions"):
        nearest_point([0, 0], [Box(0, 1), Ball([0, 0, 0], 1)])
    with pytest.raises(ValueError, match=r"sets\[0\] is none"):
        find_point([0, 0], CIRCLES, "art3")
    with pytest.raises(ValueError, match="radius"):
        Ball([0], -1)
    with pytest.raises(ValueError, match=r"x0\[1\] is not finite"):
        find_point([0, np.nan], CIRCLES)


@pytest.mark.parametrize("others", [[], [Ball(np.zeros(4), 5)]])
@pytest.mark.parametrize("mask", [-1e9, -3.4e38])
def test_a_mask_excuses_nothing(others, mask):
    simplex = Polyhedron(np.ones((1, 4)), 1, 1, 0)
    found = nearest_point([1.7, 1.5, -0.3, mask], [simplex, *others])
    assert_allclose(found.x, [0.6, 0.4, 0, 0], atol=1e-9)
    assert_allclose(find_point([1.7, 1.5, -0.3, mask], [simplex, *others]).x.sum(), 1)


def test_a_block_in_other_units_changes_nothing():
    P = Polyhedron([[1, 1, 0, 0], [0, 0, 1, 1]], [1, 1e18], [1, 1e18], 0)
    assert_allclose(nearest_point([1.7, 1.5, 3e18, 0], [P]).x, [0.6, 0.4, 1e18, 0], rtol=1e-9)


@pytest.mark.parametrize("distance", [1e9, 1e15])
def test_a_distant_point_lands_in_the_set(distance):
    found = nearest_point(distance * np.array([0.3, -0.7, 0.2]), [Ball([5, 0, 0], 1)])
    assert np.linalg.norm(found.x - [5, 0, 0]) <= 1 + 1e-8
