"""The inward gradient, against its definition: W (x - project(x - t W⁻¹ g)) / t for a small t."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import random_case, random_metrics

import gpuproj
from gpuproj import LowRank, Polyhedron, Projector, UnsolvedWarning

SIMPLEX = Polyhedron(np.ones((1, 3)), 1, 1, lower=0)
VERTEX, PULL, INWARD = [5.0, 0, 0], [0.0, -1, 1], [0.5, -0.5, 0]
STEP = 1e-5


def by_definition(P, x, g, Q, **keywords):
    moved = x - STEP * np.linalg.solve(Q, g[..., None])[..., 0]
    ahead = gpuproj.project(moved, P, device="cpu", tol=1e-12, **keywords).x
    return (Q @ (x - ahead)[..., None])[..., 0] / STEP


def test_a_vertex_has_a_gradient(device):
    result = (projector := Projector(SIMPLEX, device)).project(VERTEX)
    exact, inward = (projector.vjp(result, PULL, each) for each in ("exact", "inward"))
    assert_allclose(exact.y, 0)
    assert_allclose(inward.y, INWARD, atol=1e-12)
    assert_allclose(inward.lower, exact.lower)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["plain", "bounds", "matrix", "weights", "metric", "low rank"])
def test_it_follows_its_definition(device, kind, seed):
    rng, P, Y = random_case(seed, count=3, m=8, n=6)
    w, Q, F = rng.uniform(0.5, 2, (3, 6)), random_metrics(rng, 3, 6), rng.normal(size=(6, 2))
    keywords, Q = {
        "plain": ({}, np.eye(6)),
        "bounds": (
            {"row_upper": P.row_upper + rng.random((3, 8)), "lower": P.lower - w},
            np.eye(6),
        ),
        "matrix": ({"A": np.tile(P.A.toarray(), (3, 1, 1))}, np.eye(6)),
        "weights": ({"weights": w}, w[:, None] * np.eye(6)),
        "metric": ({"metric": Q}, Q),
        "low rank": ({"metric": LowRank(1, F)}, np.eye(6) + F @ F.T),
    }[kind]
    result = (projector := Projector(P, device)).project(Y, **keywords)
    found = projector.vjp(result, g := rng.normal(size=Y.shape), "inward").y
    x = gpuproj.project(Y, P, device="cpu", tol=1e-12, **keywords).x
    assert_allclose(found, by_definition(P, x, g, Q, **keywords), atol=1e-5)


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_a_vertex_with_many_more_rows_than_variables(device, dtype):
    P = Polyhedron(list(itertools.product([-1, 1], repeat=6)), row_upper=0.7)
    g = np.random.default_rng(0).normal(size=(6, 6))
    result = (projector := Projector(P, device)).project(3 * np.eye(6, dtype=dtype))
    known = by_definition(P, 0.7 * np.eye(6), g, np.eye(6))
    assert np.abs(known).max() > 0.1
    assert_allclose(projector.vjp(result, g, "inward").y, known, atol=1e-5)


def test_a_soft_row_holds_as_it_does_in_the_exact_derivative(device):
    projector, Y = Projector(Polyhedron([[1, 1]], row_upper=0), device), [[1, 1], [9, 9]]
    result = projector.project(Y, penalty=2)
    assert_allclose(projector.vjp(result, [[1, 0]] * 2, "inward").y, [[0.5, -0.5], [1, 0]])


def test_a_helper_that_could_run_off_keeps_the_exact_derivative():
    projector = Projector(Polyhedron([[1, -1]], row_upper=0), weights=[1, 0])
    result = projector.project([1, 0])
    assert_allclose(*(projector.vjp(result, [0, -1], way).y for way in ("inward", "exact")))


def test_a_point_with_no_answer_spoils_no_other(device):
    with pytest.warns(UnsolvedWarning):
        result = (projector := Projector(SIMPLEX, device)).project([VERTEX, [np.nan] * 3])
    assert_allclose(
        projector.vjp(result, [PULL] * 2, "inward").y, [INWARD, [np.nan] * 3], atol=1e-12
    )


def test_a_plain_box():
    projector = Projector(Polyhedron(None, lower=0, upper=1))
    result = projector.project([-1, -1, 0.5, 2])
    assert_allclose(projector.vjp(result, [-1, 1, 3, 4], "inward").y, [-1, 0, 3, 4])


def test_it_needs_no_wait(gpu):
    import cupy

    rng, P, Y = random_case(1, count=3, m=8, n=6)
    result = (projector := Projector(P, gpu)).project(cupy.asarray(Y), wait=False)
    found = projector.vjp(result, cupy.asarray(g := rng.normal(size=Y.shape)), "inward").y
    assert_allclose(found.get(), by_definition(P, result.x.get(), g, np.eye(6)), atol=1e-5)


def test_an_unknown_backward_is_refused():
    with pytest.raises(ValueError, match="backward must be 'exact' or 'inward'"):
        Projector(SIMPLEX).vjp(gpuproj.project(VERTEX, SIMPLEX), PULL, "outward")


@pytest.mark.xdist_group("torch")
@pytest.mark.parametrize("mode", ["eager", "compiled", "mapped", "stored", "exported"])
def test_in_torch(mode):
    import torch

    layer = gpuproj.torch.Projection(SIMPLEX, backward="inward")
    y, lower = (torch.tensor([each] * 2, requires_grad=True) for each in (VERTEX, [0.0] * 3))
    if mode == "stored":
        layer = pickle.loads(pickle.dumps(layer))
    if mode == "exported":
        layer = torch.export.export(layer, (y,), {"lower": lower}).module()

    def loss(y, lower):
        return (layer(y, lower=lower) * torch.tensor(PULL)).sum()

    if mode == "mapped":
        found = torch.vmap(torch.func.grad(loss, (0, 1)))(y.detach(), lower.detach())
    else:
        run = (
            torch.compile(loss, fullgraph=True, backend="aot_eager") if mode == "compiled" else loss
        )
        found = torch.autograd.grad(run(y, lower), (y, lower))
    assert_allclose(found, [[INWARD] * 2, [PULL] * 2], atol=1e-6)


@pytest.mark.xdist_group("torch")
def test_torch_refuses_what_needs_linearity():
    import torch

    layer = gpuproj.torch.Projection(SIMPLEX, backward="inward")
    y = torch.tensor(VERTEX, requires_grad=True)
    with pytest.raises(RuntimeError, match="not linear"):
        torch.func.jvp(layer, (y,), (y,))
    (first,) = torch.autograd.grad(layer(y).square().sum(), y, create_graph=True)
    with pytest.raises(RuntimeError, match="not linear"):
        first.sum().backward()


@pytest.mark.xdist_group("jax")
def test_in_jax():
    import jax

    f = gpuproj.jax.projection(SIMPLEX, backward="inward")
    y, lower = np.float32([VERTEX] * 2), np.zeros((2, 3), "f")

    def loss(y, lower):
        return f(y, lower=lower) @ np.float32(PULL)

    found = jax.jit(jax.vmap(jax.grad(loss, (0, 1))))(y, lower)
    assert_allclose(found, [[INWARD] * 2, [PULL] * 2], atol=1e-6)
    assert_allclose(jax.grad(lambda y: loss(y, lower).mean())(y[0]), INWARD, atol=1e-6)
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jvp(f, (y,), (y,))
    with pytest.raises(TypeError, match="not linear"):
        jax.grad(lambda y: jax.grad(lambda y: (f(y) ** 2).sum())(y).sum())(y)


@pytest.mark.xdist_group("torch")
def test_the_multipliers_keep_their_exact_gradient():
    import jax
    import torch

    def loss(module, y):
        layer = module(SIMPLEX, backward="inward")
        x, multipliers = layer(y, return_multipliers=True)
        return x[2] - x[1] + multipliers[0]

    by_torch = torch.func.grad(lambda y: loss(gpuproj.torch.Projection, y))(torch.tensor(VERTEX))
    by_jax = jax.grad(lambda y: loss(gpuproj.jax.projection, y))(np.float32(VERTEX))
    assert_allclose([by_torch, by_jax], [[-0.5, -0.5, 0]] * 2, atol=1e-6)
