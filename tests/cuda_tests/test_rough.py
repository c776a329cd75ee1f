"""The kernels that search in float32 before the exact ones, against the KKT check and the CPU."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from truth import assert_certified

from gpuproj import Polyhedron, Status, project
from gpuproj._cuda.gpu import Gpu

COUNT = 6


@pytest.fixture
def alone(monkeypatch):
    """No exact kernel takes what the search leaves."""
    run, later = Gpu.run, ("block_a_row", "solve_small")
    monkeypatch.setattr(Gpu, "run", lambda gpu, each: each.function in later or run(gpu, each))


def on_device(Y, P, **own):
    import cupy

    own = {name: cupy.asarray(each) for name, each in own.items()}
    result = project(cupy.asarray(Y), P, device="cuda", **own)
    return result, result.x.get()


def case(name, rng):
    simplex, Y = Polyhedron(np.ones((1, 300)), 1, 1, 0), rng.normal(size=(COUNT, 300))
    if name == "masks":
        Y[:, ::3] = -1e9
        return simplex, Y, {"upper": 1.0 * (rng.random(Y.shape) < 0.7)}
    if name == "knapsacks":
        A = sp.block_diag(rng.normal(size=(3, 1, 100)))
        return Polyhedron(A, [1, -np.inf, 0], [1, -2, np.inf], -1, 1), Y, {}
    if name == "weights":
        return simplex, Y, {"weights": rng.uniform(0.1, 10, Y.shape)}
    safety, Y = Polyhedron(np.ones((20, 10)), -np.inf, 0.5, -1, 1), Y[:, :10].copy()
    own = {"A": rng.normal(size=(COUNT, 20, 10))}
    if name == "sparse":
        return Polyhedron(np.diff(np.eye(10), 2, axis=0), 0, np.inf, -1, 1), Y, {}
    return safety, Y, own | ({"weights": rng.uniform(0.1, 10, Y.shape)} if name == "both" else {})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["masks", "knapsacks", "weights", "matrices", "sparse", "both"])
def test_the_search_needs_no_other_kernel(gpu, alone, name, dtype):
    P, Y, own = case(name, np.random.default_rng(0))
    Y, own = Y.astype(dtype), {key: each.astype(dtype) for key, each in own.items()}
    result, x = on_device(Y, P, **own)
    assert (result.stats.stage != "device").sum() <= (name == "sparse")  # it has degenerate faces
    assert_allclose(
        x, project(Y, P, device="cpu", **own).x, atol=1e-7 if dtype == np.float32 else 1e-12
    )


@pytest.mark.filterwarnings("ignore::gpuproj.UnsolvedWarning")
@pytest.mark.parametrize("n", [10, 300])
def test_what_float32_cannot_see_is_not_lost(gpu, n):
    """Each fault is in a variable that would otherwise be far below zero."""
    P = Polyhedron(np.ones((1 + (n == 10), n)), 1, 1, 0)
    Y, lower, upper = np.random.default_rng(0).normal(size=(7, n)), *np.zeros((2, 7, n))
    Y[:, 0], upper[:] = -50, 2
    Y[0, 0], Y[1, 0], upper[2, 0], upper[3, 0] = np.nan, -np.inf, -1e-300, np.nan
    lower[4, 0], Y[5, 0], Y[6] = 1e-300, -1e200, Y[6] + 1e7
    result, x = on_device(Y, P, lower=lower, upper=upper)
    assert result.status.tolist() == 4 * [Status.INVALID_INPUT] + 3 * [Status.SOLVED]
    assert x[4, 0] == 1e-300
    near = np.maximum(Y[5:] - [[0], [1e7]], -50)  # it has the same answers
    assert_certified(P, near, exact := project(near, P, device="cpu"))
    assert_allclose(x[5:], exact.x, atol=1e-9)
