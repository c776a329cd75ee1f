import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import assert_certified, kkt_error, random_case

from bench.problems import application, points
from gpuproj import UnsolvedWarning, _native, project
from gpuproj._cpu import lanes
from gpuproj._cpu.recovery import Recovery
from gpuproj._cpu.routes.scales import WithOneScale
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

    model, errors = Model(P._matrix, P._bounds, weights), np.empty((2, 21))
    given = _native.Given(model.problem, Y, *P._bounds, *[None] * 5)
    given.errors(x, multipliers, model.inverse_weights, errors, None)
    assert_allclose(errors[1], expected, rtol=1e-9)


def test_a_wrong_answer_of_any_route_fails_the_certificate(kernels, monkeypatch):
    def spoil(route, work, memory):
        memory = solve(route, work, memory)
        work.arrays.x[::2] = np.clip(work.arrays.x[::2] + 1e-3, *work.arrays.bounds[2:])
        return memory

    solve, P = WithOneScale.solve, application("birkhoff", 0.1)
    monkeypatch.setattr(WithOneScale, "solve", spoil)
    monkeypatch.setattr(Recovery, "run", lambda *_: None)
    with pytest.warns(UnsolvedWarning):
        result = project(Y := points(P, 21), P, device="cpu")
    assert (result.solved == np.arange(21) % 2).all()
    assert_allclose(
        result.error[::2], kkt_error(P, Y, result.x, result.multipliers)[::2], rtol=1e-9
    )
