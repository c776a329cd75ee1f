"""A thread for each point, against the KKT check and the CPU."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import SIDES

from gpuproj import Polyhedron, Projector, Status
from gpuproj._cuda.gpu import Gpu

SUMS = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
STOCHASTIC, COUNT = Polyhedron(SUMS, 1, 1, 0), 70


@pytest.fixture(autouse=True)
def any_batch(monkeypatch):
    monkeypatch.setattr("gpuproj._cuda.tiny.FEWEST_POINTS", 1)


def step(P, Y, device, **own):
    import cupy

    there = cupy.asarray if device == "cuda" else np.asarray
    projector, own = Projector(P, device), {name: there(each) for name, each in own.items()}
    result = projector.project(there(Y), **own, wait=False)
    gradients = projector.vjp(result, there(np.cos(np.arange(Y.size).reshape(Y.shape))))
    names = "y", *SIDES, *own.keys() & {"entries"}
    arrays = result.x, *(getattr(gradients, name) for name in names)
    x, y, row_lower, row_upper, *rest = (
        each.get() if device == "cuda" else each for each in arrays
    )
    # Which side of a dependent equality holds depends on its multiplier, which is not unique.
    return result.status, [x, y, row_lower + row_upper, *rest]


def own_arrays(kind, rng):
    if kind == "masks":
        return {"upper": 2 - 2 * np.eye(9)[rng.integers(9, size=COUNT)]}
    if kind == "entries":
        ranges = {"row_lower": np.full((COUNT, 6), -np.inf), "row_upper": rng.random((COUNT, 6))}
        return {"entries": rng.normal(size=(COUNT, 18)), **ranges}
    return {"warm_start": rng.choice([0, 1, 1e30], (COUNT, 6))} if kind == "starts" else {}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["plain", "masks", "entries", "starts"])
def test_it_agrees_with_the_cpu(model, launches, kind, dtype):
    rng = np.random.default_rng(0)
    Y, own = 0.3 * rng.normal(size=(COUNT, 9)).astype(dtype), own_arrays(kind, rng)
    (status, found), (_, expected) = (step(STOCHASTIC, Y, each, **own) for each in ("cuda", "cpu"))
    assert not status.any()
    assert {"solve_tiny", "solve_tiny_faces"} <= set(launches)
    assert_allclose(found[0], expected[0], atol=1e-7)
    # An entry that takes a whole row's sum is a kink, where the bounds' gradients are not unique.
    is_smooth = ~np.isclose(found[0], 1).any(axis=1)
    assert is_smooth.mean() > 0.9
    for part, truth in zip(found[1:], expected[1:], strict=True):
        assert_allclose(part[is_smooth], truth[is_smooth], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", ["plain", "masks", "entries"])
def test_it_leaves_few_points_to_the_warps(emulated, monkeypatch, kind):
    run, rng, later = Gpu.run, np.random.default_rng(0), ("solve_small", "solve_faces")
    monkeypatch.setattr(Gpu, "run", lambda gpu, each: each.function in later or run(gpu, each))
    Y, own = rng.normal(size=(COUNT, 9)), own_arrays(kind, rng)
    (status, found), (_, expected) = (step(STOCHASTIC, Y, each, **own) for each in ("cuda", "cpu"))
    is_right = np.isclose(found[1], expected[1], atol=1e-6).all(axis=1)
    assert np.mean((status == Status.SOLVED) & is_right) > 0.9
    assert_allclose(
        found[0][status == Status.SOLVED], expected[0][status == Status.SOLVED], atol=1e-8
    )


@pytest.mark.filterwarnings("ignore::gpuproj.UnsolvedWarning")
def test_what_float32_cannot_search_goes_on_to_the_warps(model):
    Y, upper = np.random.default_rng(0).normal(size=(7, 9)), np.ones((7, 9))
    totals = np.ones((7, 6)) * np.array([1, 1, 1, 1, 1e-60, 1, 1])[:, None]
    Y[0, 0], upper[1], upper[2, 3], Y[3, 4] = np.nan, 0.1, -1, -1e9
    Y[4] *= 1e-60
    totals[5, 0] = np.nan
    own = {"upper": upper, "row_lower": totals, "row_upper": totals}
    (status, found), (truth, expected) = (
        step(STOCHASTIC, Y, each, **own) for each in ("cuda", "cpu")
    )
    invalid = Status.INVALID_INPUT
    assert (
        status.tolist() == truth.tolist() == [invalid, Status.INFEASIBLE, invalid, 0, 0, invalid, 0]
    )
    assert_allclose(found[0] / totals[:, :1], expected[0] / totals[:, :1], atol=1e-8)
    for part, wanted in zip(found[1:], expected[1:], strict=True):
        assert (np.isnan(part) == np.isnan(wanted)).all()
