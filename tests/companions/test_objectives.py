"""A cost and a low-rank metric, in both layers and in Dask."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuproj
from gpuproj import LowRank, Polyhedron

RNG = np.random.default_rng(3)
P = Polyhedron(np.vstack([np.ones(5), [1, -1, 2, 0, 1]]), [1, -0.2], [1, 0.4], lower=-0.2)
Y, COST, DIAGONAL = (
    0.3 * RNG.normal(size=(2, 2, 5)),
    0.2 * RNG.normal(size=(2, 5)),
    RNG.random(5) + 0.5,
)
Y, FACTOR = Y[0], RNG.normal(size=(2, 5, 2))
ARRAYS = Y, COST, DIAGONAL, FACTOR


def known(factor=FACTOR):
    Q = np.diag(DIAGONAL) + factor @ factor.swapaxes(-1, -2)
    return gpuproj.project(Y - np.linalg.solve(Q, COST[..., None])[..., 0], P, metric=Q).x


def through(layer):
    return lambda y, cost, diagonal, factor: layer(y, cost=cost, metric=LowRank(diagonal, factor))


@pytest.mark.parametrize("factor", [FACTOR, FACTOR[0]], ids=["own", "shared"])
def test_torch_has_every_derivative(factor):
    torch = pytest.importorskip("torch")
    function = through(gpuproj.torch.Projection(P))
    inputs = [torch.tensor(each, requires_grad=True) for each in (*ARRAYS[:3], factor)]
    assert_allclose(function(*inputs).detach(), known(factor), atol=1e-9)
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def test_torch_compiles_and_maps():
    torch = pytest.importorskip("torch")
    function, inputs = through(gpuproj.torch.Projection(P)), list(map(torch.tensor, ARRAYS))
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    assert_allclose(compiled(*inputs), known(), atol=1e-9)
    assert_allclose(torch.vmap(function, (0, 0, None, 0))(*inputs), known(), atol=1e-9)


def test_a_layers_own_low_rank_metric_is_exported():
    torch = pytest.importorskip("torch")
    layer = gpuproj.torch.Projection(P, metric=LowRank(DIAGONAL, FACTOR[0]))
    y, cost = torch.tensor(Y, requires_grad=True), torch.tensor(COST)
    assert torch.autograd.gradcheck(lambda y: layer(y, cost=cost), y)
    torch.export.save(
        torch.export.export(layer, (y.detach(),), {"cost": cost}), file := io.BytesIO()
    )
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    assert_allclose(loaded(y.detach(), cost=cost), known(FACTOR[0]), atol=1e-9)


def test_jax_has_every_derivative():
    jax = pytest.importorskip("jax")
    from jax.test_util import check_grads

    function = through(gpuproj.jax.projection(P))
    with jax.enable_x64():
        assert_allclose(jax.vmap(function, (0, 0, None, 0))(*ARRAYS), known(), atol=1e-9)
        check_grads(jax.jit(function), ARRAYS, order=2, eps=1e-6, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("factor", [FACTOR, FACTOR[0]], ids=["own", "shared"])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_dask(factor, is_lazy):
    da = pytest.importorskip("dask.array")
    metric = LowRank(DIAGONAL, da.from_array(factor) if is_lazy else factor)
    result = gpuproj.dask.project(da.from_array(Y, (1, 5)), P, cost=COST, metric=metric)
    assert_allclose(result.x.compute(scheduler="sync"), known(factor), atol=1e-9)


def test_labelled_factors_are_matched_by_name():
    pandas = pytest.importorskip("pandas")
    names, order = list("abcde"), [3, 0, 4, 1, 2]
    named = Polyhedron(P.A, P.row_lower, P.row_upper, P.lower, variable_names=names)
    metric = LowRank(
        pandas.Series(DIAGONAL, names).iloc[order], pandas.DataFrame(FACTOR[0], names).iloc[order]
    )
    for result in (
        gpuproj.project(Y, named, cost=COST, metric=metric),
        gpuproj.Projector(named).project(Y, cost=COST, metric=metric),
    ):
        assert_allclose(result.x, known(FACTOR[0]), atol=1e-9)
