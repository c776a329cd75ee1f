"""`minimize` on planted minima, with random conditions, units and starts.

GPUPROJ_SOAK=first:last chooses the seeds, as for the other soak test.
"""

import os
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuproj

ROWS = 4
SEEDS = range(*map(int, os.environ.get("GPUPROJ_SOAK", "0:56").split(":")))


class Planted(NamedTuple):
    fun: object
    start: np.ndarray
    P: gpuproj.Polyhedron
    known: np.ndarray
    units: np.ndarray
    condition: float


def curvatures(rng, n, condition):
    """Spread evenly, or with a few stiff directions, or with a few flat ones."""
    few = np.arange(n) < rng.integers(1, max(2, min(n, 5)))
    shapes = np.linspace(0, 1, n), 1.0 * few, 1.0 - few
    return condition ** shapes[rng.integers(3)] * rng.uniform(1, 3, n)


def planted(seed, xp=np):
    """A convex function whose gradient at the known point is a sum of active normals."""
    rng = np.random.default_rng(seed)
    n, condition = int(rng.choice([2, 3, 5, 10, 30, 60])), 10 ** rng.uniform(0, 8)
    m = int(rng.choice([0, 0, 1, n // 2, n]))
    known = rng.uniform(0.5, 2, n) * rng.choice([0, 1, 1, 1, 1, -1], n)
    known[0] = 1
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.6)

    def sides(values, may_be_equal):
        """Bounds around those values, and the multipliers of those that hold."""
        kinds = rng.choice(
            5, len(values), p=[0.15, 0.1, 0.1 * may_be_equal, 0.3, 0.45 - 0.1 * may_be_equal]
        )
        room = np.where(kinds == 4, np.inf, rng.uniform(0.1, 5, (2, len(values))))
        lower = values - np.where(np.isin(kinds, (0, 2)), 0, room[0])
        upper = values + np.where(np.isin(kinds, (1, 2)), 0, room[1])
        signs = np.choose(kinds, [1, -1, rng.choice([1, -1]), 0, 0])
        return lower, upper, signs * rng.choice([0, 1e-3, 1, 1], len(values))

    row_lower, row_upper, multipliers = sides(A @ known, True)
    lower, upper, forces = sides(known, False)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.8 else np.eye(n)
    units = 10 ** (rng.uniform(-4, 4) + rng.choice([0, 1, 4]) * rng.uniform(-1, 1, n))
    scale, constant = 10 ** rng.uniform(-10, 10), rng.choice([0, 0, 1, 1e3])
    bend = rng.choice([0, 0, 0.1])  # of a quartic term
    on_device = known, units, basis, curvatures(rng, n, condition), multipliers @ A + forces
    best, unit, turn, stiffness, cost = map(xp.asarray, on_device)

    def fun(X):
        moves = X / unit - best
        turned = moves @ turn
        values = (stiffness * turned**2 * (1 + bend * turned**2)).sum(axis=1) / 2
        gradients = (stiffness * turned * (1 + 2 * bend * turned**2)) @ turn.T + cost
        return scale * (values + moves @ cost + constant), scale * gradients / unit

    distances = rng.choice([0, 1e-2, 1, 1e2, 1e5], (ROWS, 1))
    start = (distances > 0) * known + distances * rng.normal(size=(ROWS, n))
    P = gpuproj.Polyhedron(A / units, row_lower, row_upper, lower * units, upper * units)
    return Planted(fun, start * units, P, known, units, condition)


def solve(case, method, **options):
    with warnings.catch_warnings(action="ignore", category=gpuproj.UnsolvedWarning):
        result = gpuproj.minimize(case.fun, case.start, case.P, method, workers=1, **options)
    return result, np.abs(result.x / case.units - case.known).max(axis=1)


@pytest.mark.parametrize("method", ["auto", "spg"])
def test_a_solved_row_is_at_the_planted_minimum(method):
    solved = []
    for seed in SEEDS:
        result, errors = solve(planted(seed), method, maxiter=3000 if method == "auto" else 200)
        assert (errors[result.solved] <= 1e-3).all(), f"seed {seed}: {errors}"
        solved.extend(result.solved)
    assert np.mean(solved) >= (0.9 if method == "auto" else 0.1)


@pytest.mark.parametrize("seed", [9, 14, 23, 24])
def test_planted_minima_on_a_gpu(gpu, seed):
    import cupy

    case = planted(seed, cupy)
    result = gpuproj.minimize(case.fun, cupy.asarray(case.start), case.P, device="cuda")
    assert_allclose(result.x.get() / case.units, np.tile(case.known, (ROWS, 1)), atol=1e-4)


def test_a_solved_point_is_solved_again_as_a_start():
    for seed in SEEDS[:20]:
        case = planted(seed)
        first, _ = solve(case, "auto", maxiter=1000)
        again, errors = solve(case._replace(start=first.x), "auto", maxiter=1000)
        assert again.solved[first.solved].all(), f"seed {seed}"
        assert (errors[first.solved] <= 1e-3).all(), f"seed {seed}"
