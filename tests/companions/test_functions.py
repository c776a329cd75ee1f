import itertools

import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression
from truth import reference_projection, simplex_projection

from gpuproj import Polyhedron
from gpuproj import functions as f
from gpuproj.functions import _sets

pytestmark = pytest.mark.xdist_group("torch")
INF = np.inf
Y = np.random.default_rng(0).normal(size=(3, 4))
SUBSETS = np.array(list(itertools.product([0, 1], repeat=4))[1:])
SUMS = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])
LIBRARIES = {"numpy": np.asarray, "torch": torch.tensor, "jax": jax.numpy.asarray}


def on_permutahedron(z, values):
    least = np.cumsum(np.sort(values))[SUBSETS.sum(1) - 1]
    return reference_projection(Polyhedron(SUBSETS, least, np.r_[[INF] * 14, least[-1]]), z[None])[
        0
    ]


def transported(y, rows, columns):
    P = Polyhedron(SUMS[:-1], np.r_[rows, columns][:-1], np.r_[rows, columns][:-1], 0)
    return reference_projection(P, y.reshape(1, 12)).reshape(3, 4)


CASES = {
    "sparsemax": (lambda y: f.sparsemax(y, total=2), lambda: simplex_projection(Y, 2)),
    "top_k": (
        lambda y: f.top_k(y, 2),
        lambda: reference_projection(Polyhedron(np.ones((1, 4)), 2, 2, 0, 1), Y),
    ),
    "l1_ball": (lambda y: f.l1_ball(y, 0.5), lambda: np.sign(Y) * simplex_projection(abs(Y), 0.5)),
    "isotonic": (
        lambda y: f.isotonic(y, [1, 2, 3, 4]),
        lambda: [isotonic_regression(y, weights=[1, 2, 3, 4]).x for y in Y],
    ),
    "soft_rank": (
        lambda y: f.soft_rank(y, 0.5),
        lambda: [on_permutahedron(2 * y, np.arange(1, 5)) for y in Y],
    ),
    "soft_sort": (
        lambda y: f.soft_sort(y, 2),
        lambda: [on_permutahedron(np.arange(1, 5) / 2, y) for y in Y],
    ),
    "transport": (f.transport, lambda: transported(Y, [1] * 3, [0.75] * 4)),
}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("name", CASES)
def test_answers(name, library):
    function, known = CASES[name]
    y = LIBRARIES[library](np.float32([Y, Y]))
    x = function(y)
    assert type(x) is type(y)
    assert x.dtype == y.dtype
    assert_allclose(x, [known()] * 2, atol=1e-5)
    assert function(y[:0]).shape == (0, 3, 4)


@pytest.mark.parametrize("name", CASES)
def test_on_a_gpu(gpu, name):
    import cupy

    function, known = CASES[name]
    assert_allclose(function(cupy.asarray(Y)).get(), known(), atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_derivatives_and_transforms(name):
    function, known = CASES[name]
    y = torch.tensor(Y, requires_grad=True)
    assert torch.autograd.gradcheck(function, y)
    _sets._kept = type(_sets._kept)(_sets.KEPT_SETS)  # so that the set-up falls within the trace
    torch.compiler.reset()
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    gradients = [torch.autograd.grad(each(y).square().sum(), y)[0] for each in (compiled, function)]
    assert_allclose(*gradients, atol=1e-9)
    assert_allclose(torch.vmap(function)(y.detach()[None])[0], known(), atol=1e-6)
    by_jax = jax.jit(jax.vmap(jax.grad(lambda y: (function(y) ** 2).sum())))(np.float32([Y]))
    assert_allclose(by_jax[0], gradients[0], atol=1e-4)


def test_one_compiled_function_takes_any_length():
    compiled = torch.compile(f.sparsemax, fullgraph=True, backend="aot_eager")
    for n in (3, 5, 7):
        assert_allclose(compiled(torch.zeros(2, n)), 1 / n, atol=1e-7)


@pytest.mark.parametrize(
    "function",
    [
        f.sparsemax,
        f.isotonic,
        f.soft_rank,
        f.soft_sort,
        lambda y, axis=-1: f.top_k(y, 1, axis),
        lambda y, axis=-1: f.l1_ball(y, 1, axis),
    ],
)
def test_any_axis_and_half_formats(function):
    assert_allclose(function(Y.T, axis=0).T, function(Y), atol=1e-12)
    assert function(Y[:, :1]).shape == (3, 1)
    assert function(torch.tensor(Y).bfloat16()).dtype == torch.bfloat16
    assert function(Y.astype("e")).dtype == np.float16
    with pytest.raises(ValueError, match="no axis 2"):
        function(Y, axis=2)


def test_totals_and_marginals_have_gradients():
    y, totals = torch.tensor(Y), torch.tensor([0.5, 1.2, 0.7], dtype=float, requires_grad=True)
    for function in (
        lambda t: f.sparsemax(y, total=t),
        lambda t: f.top_k(y, t),
        lambda t: f.l1_ball(y, t),
        lambda t: f.soft_rank(y, t),
        lambda t: f.transport(y, rows=t),
        lambda t: f.transport(y.T, t.sum() * torch.tensor([0.125, 0.25, 0.5, 0.125]).double(), t),
    ):
        assert torch.autograd.gradcheck(function, totals)


def test_zero_is_no_kink_inside_the_ball():
    assert torch.autograd.gradcheck(
        lambda y: f.l1_ball(y, 1), torch.tensor([0, 0.5], dtype=float, requires_grad=True)
    )


@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize(
    ("function", "known"),
    [
        (f.sparsemax, [[0.75, 0, 0.25], [0, 1, 0], [0, 0, 0]]),
        (lambda y: f.top_k(y, 2), [[1, 0, 1], [0, 1, 0], [0, 0, 0]]),
        (f.soft_rank, [[1.75, 0, 1.25], [0, 1, 0], [0, 0, 0]]),
        (lambda y: f.transport(y, columns=[0.5, 1, 0.5]), [[0.5, 0, 0.5], [0, 1, 0], [0, 0, 0]]),
    ],
)
def test_masks(library, function, known):
    y = np.float32([[1, -INF, 0.5], [-INF, -7, -INF], [-INF] * 3])
    assert_allclose(function(y), known, atol=1e-6)
    grad = jax.grad if library == "jax" else torch.func.grad
    found = np.asarray(grad(lambda y: (function(y) ** 2).sum())(LIBRARIES[library](y)))
    assert np.isfinite(found).all()
    assert not found[y == -INF].any()


@pytest.mark.parametrize("library", LIBRARIES)
def test_marginals_that_were_rounded_to_float32(library):
    rows, columns = np.full(3, 1 / 3), np.array([0.1, 0.2, 0.3, 0.4])
    given = (LIBRARIES[library](np.float32(each)) for each in (Y, rows, columns))
    assert_allclose(f.transport(*given), transported(Y, rows, columns), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: f.top_k(Y, 5), "k is 5; .* at most the length, 4"),
        (lambda: f.top_k(Y, [1, 2, 9]), "k is 9"),
        (lambda: f.sparsemax(Y, total=-1), "total is -1"),
        (lambda: f.sparsemax(Y, total=[1, 1]), r"total has shape \(2,\)"),
        (lambda: f.sparsemax(Y, backward="none"), "backward must be"),
        (lambda: f.soft_rank(Y, 0), "strength must be positive"),
        (lambda: f.transport(Y, 1, 1), "rows add up to 3 and columns to 4"),
        (lambda: f.transport(Y, [1, 1]), r"rows must have shape \(..., 3\)"),
        (lambda: f.transport(Y[0]), "rows, columns"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_inward_gradient():
    y = torch.tensor([5.0, 0, 0], requires_grad=True)
    f.sparsemax(y, backward="inward").backward(torch.tensor([0.0, -1, 1]))
    assert_allclose(y.grad, [0.5, -0.5, 0], atol=1e-6)
