import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import assert_certified, kkt_error, random_case

from bench.problems import application, points
from bench.switches import switched
from gpuproj import _native, project
from gpuproj._call.batch import Chunk
from gpuproj._call.stats import Stage
from gpuproj._cpu import lanes
from gpuproj._cpu.certificate import errors_of
from gpuproj._cpu.recovery import Recovery
from gpuproj._pipeline import Core
from gpuproj._prepare.reduction import Model


@pytest.fixture(params=["avx512", "avx2", "portable"])
def kernels(request, monkeypatch):
    if request.param not in [each.name for each in _native.available_lane_kernels()]:
        pytest.skip(f"this processor cannot run the {request.param} kernels")
    monkeypatch.setenv("GPUPROJ_SIMD", request.param)
    lanes.wide_kernels.cache_clear()
    yield lanes.wide_kernels()
    lanes.wide_kernels.cache_clear()


@pytest.mark.parametrize("name", ["birkhoff", "flow", "portfolio", "scattered"])
def test_every_vector_width_solves(kernels, name):
    P = application(name, 0.2)
    Y = points(P, 45)
    assert_certified(P, Y, project(Y, P, device="cpu"))


def test_the_certificate_measures_wrong_answers(kernels):
    rng, P, Y = random_case(5, count=21, m=9, n=12)
    weights = rng.uniform(0.5, 2, 12)
    result = project(Y, P, weights=weights, device="cpu")
    x = np.clip(result.x + 1e-3 * rng.normal(size=Y.shape), P.lower, P.upper)
    multipliers = result.multipliers * rng.uniform(0.9, 1.1, (21, 9))
    expected = kkt_error(P, Y, x, multipliers, weights)
    j = np.flatnonzero(np.isfinite(P.lower))[0]
    x[0, 0], x[1, j], multipliers[2, 0] = np.nan, np.nextafter(P.lower[j], -np.inf), np.nan
    expected[:3] = np.inf

    model = Model(P._matrix, P._bounds, weights)
    for where in (slice(0, 21), slice(5, 6)):  # in lanes, and alone
        errors = errors_of(model, Chunk(where, Y[where], P._bounds), x[where], multipliers[where])
        assert_allclose(errors.whole, expected[where], rtol=1e-9)


def test_a_route_that_stops_early_fails_the_certificate(kernels, monkeypatch):
    monkeypatch.setattr(Recovery, "run", lambda *_: None)
    P = application("birkhoff", 0.2)
    with switched(forced_method=int(Stage.SPARSA), forced_steps=1000):
        result = Core(P, "cpu").project(Y := points(P, 21), aim=1e6)
    errors = kkt_error(P, Y, result.x, result.multipliers)
    assert (result.solved == (errors <= 1e-9)).all()
    assert result.solved.mean() < 0.5
    assert_allclose(result.error[~result.solved], errors[~result.solved], rtol=1e-4)
