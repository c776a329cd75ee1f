import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import assert_certified, kkt_error, random_case

from bench.problems import application, points
from gpuproj import _native, project
from gpuproj._cpu import lanes
from gpuproj._cpu.work import Arrays
from gpuproj._prepare.reduction import Model


@pytest.fixture(params=["avx512", "avx2", "narrow", "portable"])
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

    model, errors = Model(P._matrix, P._bounds, weights), np.empty(21)
    blank = np.zeros(21, np.int8), np.zeros((21, 4), np.int32)
    arrays = Arrays(Y, P._bounds, np.abs(Y).max(axis=1), x, multipliers, *blank)
    kernels.kkt_errors(model.problem, arrays.on(model.problem), model.inverse_weights, errors)
    assert_allclose(errors, expected, rtol=1e-9)
