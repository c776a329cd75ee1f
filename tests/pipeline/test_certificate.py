"""The certificate against a solver that lies, and calls that once ended in a wrong SOLVED."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from soak import scenes

from bench.problems import application, points
from gpuproj import Polyhedron, Projector, UnsolvedWarning, project
from gpuproj._call.batch import Batch, Chunk
from gpuproj._cpu.certificate import errors_of
from gpuproj._cuda.metric import DeviceMetric, on_host
from gpuproj._pipeline import core_of
from gpuproj._prepare.reduction import Model

K = 6
BIRKHOFF = application("birkhoff", K * K / 1024)
NULL = np.r_[np.ones(K), -np.ones(K)]  # A' times this is zero
UNIFORM = np.full(K * K, 1 / K)  # feasible, and the projection of none of the points below


def is_certified(Y, x, multipliers):
    """By the certificate that every route's answers must pass."""
    model, (m, n) = Model(BIRKHOFF._matrix, BIRKHOFF._bounds, None), BIRKHOFF.shape
    answers = x + np.zeros((len(Y), n)), multipliers + np.zeros((len(Y), m))
    return errors_of(model, Chunk(slice(0, len(Y)), Y, model.bounds), *answers).whole <= 1e-9


@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize("inflation", [0, 1e3, 1e7, 1e10, 1e16, 1e30, 1e300])
def test_inflated_multipliers_excuse_no_wrong_x(count, inflation):
    true = project(Y := points(BIRKHOFF, count), BIRKHOFF, device="cpu", tol=1e-13)
    assert is_certified(Y, true.x, true.multipliers).all()
    for share in (1, 1e-3, 1e-6):
        x = true.x + share * (UNIFORM - true.x)
        for multipliers in (true.multipliers + inflation * NULL, inflation * NULL):
            assert not is_certified(Y, x, multipliers).any()


@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize("distance", [1e4, 1e9, 1e18, 1e200])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_distant_y_excuses_no_wrong_x(count, distance, sign):
    Y = sign * distance * (1 + np.random.default_rng(0).random((count, K * K)))
    for multipliers in (0, np.r_[np.full(K, -1.5 * sign * distance), np.zeros(K)]):
        assert not is_certified(Y, UNIFORM, multipliers).any()


@pytest.mark.parametrize("inflation", [0, 1e10, 1e16, 1e30])
def test_the_gpu_rejects_them_too(gpu, inflation):
    import cupy

    projector, Y = Projector(BIRKHOFF, "cuda", metric=np.eye(K * K) + 0.1), points(BIRKHOFF, 2)
    true = Projector(BIRKHOFF, "cpu", 1e-12, metric=np.eye(K * K) + 0.1).project(Y)
    core = core_of(projector)
    engine, device = core.engines.usual(Y.shape), core.choice.for_device_batch(0)
    check = DeviceMetric(device, engine.model, engine.lifting.metric, engine.lifting._joined)
    batch = Batch(engine.model.matrix, engine.model.bounds, {"Y": cupy.asarray(Y)}, cupy)

    def passes(x, multipliers):
        judged = check.certify(batch, cupy.asarray(x), cupy.asarray(multipliers), 1e-9)
        return on_host(device, judged)[2]

    assert passes(true.x, true.multipliers).all()
    assert not passes(true.x + 1e-5 * (UNIFORM - true.x), true.multipliers + inflation * NULL).any()


@pytest.mark.parametrize("inflation", [1e5, 1e9, 1e20])
def test_an_inflated_start_is_only_a_start(device, inflation):
    true = project(Y := points(BIRKHOFF, 3), BIRKHOFF, device="cpu")
    start = true.multipliers + inflation * NULL
    assert_allclose(project(Y, BIRKHOFF, warm_start=start, device=device).x, true.x, atol=1e-8)


@pytest.mark.parametrize("count", [1, 8])
def test_history_is_only_a_start(count):
    P, rng = application("birkhoff", 144 / 1024), np.random.default_rng(0)
    projector = Projector(P, "cpu")
    for _ in range(25):
        is_real = np.arange(12) < rng.integers(3, 13, (count, 1))
        upper = np.where(is_real[:, :, None] & is_real[:, None], np.inf, 0).reshape(count, -1)
        sums = np.tile(is_real, 2) * 1.0
        Y, own = rng.normal(size=(count, 144)), {"row_lower": sums, "row_upper": sums}
        later = projector.project(Y, upper=upper, **own)
        assert_allclose(later.x, project(Y, P, upper=upper, device="cpu", **own).x, atol=1e-8)
        assert abs(later.multipliers).max() < 1e5


@pytest.mark.parametrize(("distance", "tol"), [(1e9, 1e-9), (1e6, 1e-6), (1e30, 1e-9)])
def test_a_simplex_from_far_below(device, distance, tol):
    simplex = Polyhedron(np.ones((1, 3)), 1, 1, 0)
    result = project(-distance * np.arange(1, 4), simplex, tol=tol, device=device)
    assert_allclose(result.x, [1, 0, 0], atol=1e-9)


@pytest.mark.parametrize("count", [1, 9])
def test_convex_regression_is_as_sharp_alone_as_in_a_batch(count):
    t = np.linspace(-1, 1, 1000)
    result = project(np.tile(-t * t, (count, 1)), Polyhedron(scenes.differences(1000, 2), 0))
    assert_allclose(result.x, -np.mean(t * t), atol=1e-7)


@pytest.mark.parametrize(
    ("order", "weights"), [(1, np.array([1e6, 1e-6, 1e6])), (2, np.ones(2000))]
)
def test_gradients_on_an_ill_conditioned_face(device, order, weights):
    t = np.linspace(0, 1, len(weights))
    P, V = Polyhedron(scenes.differences(len(t), order), 0), np.vander(t, order)
    result = Projector(P, "cpu", weights=weights).project(-t * t)
    projector = Projector(P, device, weights=weights)
    if device == "cuda":
        import cupy

        result = projector.project(cupy.asarray(-t * t), result)
    found = projector.vjp(result, np.cos(7 * t)).y
    known = weights * (V @ np.linalg.solve(V.T * weights @ V, V.T @ np.cos(7 * t)))
    assert_allclose(found.get() if device == "cuda" else found, known, atol=1e-7 * abs(known).max())


def test_a_gradient_that_misses_its_residual_is_nan(monkeypatch):
    monkeypatch.setattr("gpuproj._derivatives.faces.PRECISE_SHIFTS", ())
    t = np.linspace(0, 1, 5000)
    projector = Projector(Polyhedron(scenes.differences(5000, 2), 0), "cpu")
    result = projector.project([-t * t, t * t])
    with pytest.warns(UnsolvedWarning, match="1 of 2 points are NaN.*nearly dependent"):
        found = projector.vjp(result, [np.cos(7 * t)] * 2).y
    assert np.isnan(found[0]).all()
    assert_allclose(found[1], np.cos(7 * t))
