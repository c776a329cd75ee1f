import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import gpuproj
from bench.problems import application, points

BIRKHOFF = application("birkhoff", 0.016)
Y = points(BIRKHOFF, 5)
pytestmark = pytest.mark.xdist_group("jax")


def test_check_grads_on_the_birkhoff_polytope():
    with jax.enable_x64():
        check_grads(gpuproj.jax.projection(BIRKHOFF, tol=1e-12), (Y,), order=2, eps=1e-6)


def test_check_grads_with_bounds_and_weights():
    rng = np.random.default_rng(0)
    f = gpuproj.jax.projection(
        gpuproj.Polyhedron(rng.normal(size=(3, 16))), tol=1e-12, weights=rng.uniform(1, 3, 16)
    )
    arguments = Y, -rng.random((5, 3)), rng.random(3), np.array(-0.5), 0.2 + rng.random(16)
    with jax.enable_x64():
        check_grads(f, arguments, order=1, eps=1e-6)


def test_jit_vmap_and_grad_in_float32():
    f, projector = gpuproj.jax.projection(BIRKHOFF), gpuproj.Projector(BIRKHOFF)
    result, y = projector.project(Y), jnp.asarray(Y)
    assert_allclose(jax.jit(jax.vmap(f))(y), result.x, atol=1e-6)
    gradients = jax.jit(jax.vmap(jax.grad(lambda point: (f(point) ** 2).sum())))(y)
    assert gradients.dtype == jnp.float32
    assert_allclose(gradients, projector.vjp(result, 2 * result.x).y, atol=1e-5)
    assert_allclose(jax.jacfwd(f)(y[0]), jax.jacrev(f)(y[0]), atol=1e-6)


def test_project_keeps_the_library():
    assert isinstance(gpuproj.project(jnp.asarray(Y), BIRKHOFF).x, jax.Array)
