"""The kernels for tables, such as transports, against the KKT check and the CPU's derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tables import irregular, transport
from truth import assert_certified

from gpuproj import Projector, Status
from gpuproj._cuda.gpu import Gpu

COUNT = 3


@pytest.fixture(params=["one block", "several blocks"])
def blocks(request, monkeypatch):
    if request.param == "several blocks":
        monkeypatch.setattr("gpuproj._cuda.coupling.CELLS_A_BLOCK", 20)
        monkeypatch.setattr("gpuproj._cuda.handover.LINES_A_PART", 16)


@pytest.fixture
def alone(monkeypatch):
    """No other method takes what the table's kernels leave."""
    run, later = Gpu.run, ("solve_eliminated", "iterate_factored", "solve_faces")
    monkeypatch.setattr(Gpu, "run", lambda gpu, each: each.function in later or run(gpu, each))


def step(P, Y, device, **own):
    import cupy

    there = cupy.asarray if device == "cuda" else np.asarray
    projector, own = Projector(P, device), {name: there(each) for name, each in own.items()}
    result = projector.project(there(Y), **own, wait=False)
    found = projector.vjp(result, there(np.cos(np.arange(Y.size).reshape(Y.shape))))
    arrays = result.x, found.y, found.row_lower, found.row_upper, found.lower, found.upper
    x, y, row_lower, row_upper, *rest = (
        each.get() if device == "cuda" else each for each in arrays
    )
    # Which side of a dependent equality holds depends on its multiplier, which is not unique.
    return result.status, x, y, row_lower + row_upper, *rest


def case(name, rng):
    P = irregular(rng, 11, 5) if name == "irregular" else transport(10, 6)
    Y, own = rng.normal(size=(COUNT, P.shape[1])), {}
    if name == "masks":
        Y[:, ::7], own = -1e9, {"upper": np.where(rng.random(Y.shape) < 0.1, 0.0, 2.0)}
    if name == "capacities":
        own = {
            "row_lower": np.r_[np.ones(10), np.zeros(6)],
            "row_upper": P.row_upper + 0.1 * (np.arange(16) > 9),
        }
    return P, (Y.astype(np.float32) if name == "float32" else 5 * Y if name == "far" else Y), own


@pytest.mark.parametrize("name", ["plain", "float32", "far", "masks", "capacities", "irregular"])
def test_they_need_no_other_method(model, blocks, alone, launches, name):
    P, Y, own = case(name, np.random.default_rng(0))
    status, *found = step(P, Y, "cuda", **own)
    assert not status.any()
    assert {"solve_coupled", "solve_coupled_faces"} <= set(launches)
    _, *expected = step(P, Y, "cpu", **own)
    assert_allclose(found[0], expected[0], atol=1e-7)
    for part, truth in zip(found[1:], expected[1:], strict=True):
        assert_allclose(part, truth, atol=3e-5)
    if model:
        model.is_reversed = True
    for part, again in zip(found, step(P, Y, "cuda", **own)[1:], strict=True):
        assert_array_equal(part, again)


@pytest.mark.filterwarnings("ignore::gpuproj.UnsolvedWarning")
def test_what_they_leave_goes_on(gpu, blocks):
    P = transport(10, 6)
    Y, upper = np.random.default_rng(0).normal(size=(6, 60)), np.ones((6, 60))
    Y[1, 3], upper[2], upper[3, 0], Y[4, 5] = np.nan, 0.1, -1, 1e100
    status, x, gradients, *_ = step(P, Y, "cuda", upper=upper)
    truth, expected, *_ = step(P, Y, "cpu", upper=upper)
    invalid = Status.INVALID_INPUT
    assert status.tolist() == truth.tolist() == [0, invalid, Status.INFEASIBLE, invalid, 0, 0]
    assert_allclose(x, expected, atol=1e-7)
    assert_array_equal(np.isnan(gradients), np.isnan(x))


def test_a_warm_start_spares_the_steps(gpu):
    P, Y = transport(10, 6), np.random.default_rng(0).normal(size=(COUNT, 60))
    cold = (projector := Projector(P, "cuda")).project(Y)
    warm = projector.project(Y, warm_start=cold)
    assert_certified(P, Y, warm)
    assert warm.stats.iterations.max() < cold.stats.iterations.min()
