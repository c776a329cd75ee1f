import gc
import os
import subprocess
import sys
import weakref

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


SIMPLEX = gpuproj.Polyhedron([[1, 1, 1]], 1, 1, 0)
FACE = np.array([[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])


def test_the_hessian_of_a_scan():
    f = gpuproj.jax.projection(SIMPLEX)

    def energy(y):
        return (
            jax.lax.scan(lambda x, _: (f(x - jnp.array([0, 0, 1])), None), y, length=2)[0] ** 2
        ).sum() / 2

    assert_allclose(jax.hessian(energy)(jnp.array([0.7, 0.5, -2])), FACE, atol=1e-6)


@pytest.mark.parametrize(
    ("keyword", "shape", "norm"),
    [
        ("A", (2, 4), {"metric": np.eye(4) + 0.4}),
        ("A", (3, 2, 4), {}),
        ("entries", (3, 6), {"weights": [1, 2, 3, 4]}),
    ],
)
def test_two_orders_for_y_the_bounds_and_the_matrix(keyword, shape, norm):
    rng, P = np.random.default_rng(0), gpuproj.Polyhedron([[1, 1, 0, 1], [0, 1, 1, 1]], lower=-1)
    f = gpuproj.jax.projection(P, tol=1e-13, **norm)
    arguments = (
        3 * rng.normal(size=(3, 4)),
        rng.random(2),
        1 + rng.random(4),
        rng.normal(size=shape),
    )

    def project(y, high, upper, matrix):
        return f(y, -high, high, upper=upper, **{keyword: matrix})

    with jax.enable_x64():
        check_grads(jax.jit(project), arguments, order=2, eps=1e-6)


def test_vmap_over_a_bound_and_a_matrix():
    f, y = gpuproj.jax.projection(SIMPLEX), jnp.asarray(points(SIMPLEX, 4))
    uppers, A = jnp.linspace(0.5, 1, 2), 1 + y[:2, None] / 9
    mapped = jax.vmap(lambda upper, A: f(y, upper=upper, A=A))(uppers, A)
    assert_allclose(mapped, f(y, upper=uppers[:, None, None], A=A[:, None]), atol=1e-6)


@pytest.mark.filterwarnings("ignore::gpuproj.UnsolvedWarning")
def test_an_infeasible_sample_has_a_status_and_adds_nothing():
    f = gpuproj.jax.projection(SIMPLEX)

    @jax.jit
    def gradients(uppers):
        def loss(shift, A):
            x, status = f(
                shift + points(SIMPLEX, len(uppers)), upper=uppers, A=A, return_status=True
            )
            return jnp.where(status == 0, (x**2).sum(1), 0).sum(), status

        return jax.grad(loss, (0, 1), has_aux=True)(jnp.zeros(3), jnp.ones((1, 3)))

    uppers = jnp.array([[0.8], [0.9], [0.1]])
    found, status = gradients(uppers)
    assert status.tolist() == [0, 0, gpuproj.Status.INFEASIBLE]
    for part, expected in zip(found, gradients(uppers[:2])[0], strict=True):
        assert_allclose(part, expected, atol=1e-6, equal_nan=False)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_stays_within_its_bounds(dtype):
    P = gpuproj.Polyhedron([[1] * 8], 1, 1, 0.0333, 0.3001)
    f, y = gpuproj.jax.projection(P), jnp.asarray(points(P, 50), dtype)
    x = np.asarray(f(y)).astype(float)
    assert f(y).dtype == jax.grad(lambda y: f(y)[0, 0])(y).dtype == dtype
    assert 0.0333 <= x.min() < x.max() <= 0.3001
    assert_allclose(x, f(y.astype(jnp.float32)), rtol=float(jnp.finfo(dtype).eps))


@pytest.mark.parametrize("has_buffers", [True, False])
def test_it_works_on_xlas_own_buffers_where_it_can(monkeypatch, has_buffers):
    if not has_buffers:
        monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)
    f, y = jax.jit(jax.jacobian(gpuproj.jax.projection(SIMPLEX))), jnp.array([0.7, 0.5, -2])
    assert ("buffer_python" in f.lower(y).as_text()) == has_buffers
    assert_allclose(f(y), FACE, atol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [({"upper": np.ones(2)}, "upper must have shape"), ({"A": np.ones((5, 1, 3))}, "A has shape")],
)
def test_bad_shapes(given, message):
    with pytest.raises(ValueError, match=message):
        gpuproj.jax.projection(SIMPLEX)(np.ones((2, 3)), **given)


SHARDED = """
import gpuproj, jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as Spec

f = gpuproj.jax.projection(gpuproj.Polyhedron([[1, 1, 1]], 1, 1, 0))
Y = np.random.default_rng(0).normal(size=(8, 3)).astype("f")
shared = np.float32(0.8), np.array([[1, 1.1, 0.9]], "f"), np.array([1, 1.1, 0.9], "f")
def project(y, upper, A, entries):
    return f(y, upper=upper, A=A) + f(y, entries=entries) + f(y)
def gradients(function, y):
    return jax.jit(jax.grad(lambda *given: (function(*given) ** 3).sum(), range(4)))(y, *shared)

expected = gradients(project, Y)
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(mesh := jax.make_mesh((2,), ("batch",), (kind,))):
        y = jax.device_put(Y, NamedSharding(mesh, Spec("batch")))
        mapped = jax.vmap(project, (0, None, None, None))
        specs = {"in_specs": (Spec("batch"), Spec(), Spec(), Spec()), "out_specs": Spec("batch")}
        for function in (project, mapped, jax.shard_map(project, **specs)):
            for found, wanted in zip(gradients(function, y), expected):
                np.testing.assert_allclose(found, wanted, atol=1e-4)
"""


def test_gradients_under_a_mesh_and_shard_map():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)


@pytest.mark.parametrize("kind", ["weights penalty", "metric penalty A", "metric entries"])
def test_check_grads_of_terms_and_multipliers(kind):
    rng = np.random.default_rng(0)
    P = gpuproj.Polyhedron(rng.normal(size=(3, 5)), -0.1, [0.2, 0.2, -0.1], -0.9, 0.8)
    f = gpuproj.jax.projection(P, tol=1e-12)
    makers = {
        "weights": ((2, 5), jnp.exp),
        "metric": ((2, 5, 5), lambda B: B @ B.mT / 5 + 0.2 * jnp.eye(5)),
        "penalty": ((3,), lambda p: 0.1 * jnp.exp(p)),
        "A": ((2, 3, 5), jnp.asarray),
        "entries": ((15,), jnp.asarray),
    }

    def function(y, *free):
        terms = {k: makers[k][1](each) for k, each in zip(kind.split(), free, strict=True)}
        return f(y, return_multipliers=True, **terms)

    arguments = rng.normal(size=(2, 5)), *(rng.normal(size=makers[k][0]) for k in kind.split())
    with jax.enable_x64():
        check_grads(function, arguments, order=1 + (kind != "metric entries"), eps=1e-6)
        axes = [0 if len(each) == 2 else None for each in arguments]
        assert_allclose(jax.vmap(function, axes)(*arguments)[0], function(*arguments)[0])


def test_a_sparse_matrix_and_the_order_of_the_results():
    from jax.experimental import sparse

    dense = BIRKHOFF.A.toarray()
    known = gpuproj.project(Y, BIRKHOFF).x
    for A in (sparse.BCOO.fromdense(dense, nse=40), sparse.BCSR.fromdense(dense)):
        P = gpuproj.Polyhedron(A, 1, 1, lower=0)
        f = gpuproj.jax.projection(P)
        x, multipliers, status = f(Y, A=A, return_status=True, return_multipliers=True)
        assert (multipliers.shape, status.shape) == ((5, 8), (5,))
        for found in (x, gpuproj.project(Y, P).x, gpuproj.project(Y, P, A=A).x):
            assert_allclose(found, known, atol=1e-6)


def test_a_dropped_projection_is_freed():
    def use():
        P = application("birkhoff", 0.016)
        f = gpuproj.jax.projection(P)
        gradient = jax.grad(lambda y: f(y).var())
        jax.block_until_ready([jax.vmap(f)(Y), gradient(Y), jax.jit(gradient)(Y)])
        return weakref.ref(P)

    polyhedron = use()
    gc.collect(), gc.collect()
    assert polyhedron() is None
