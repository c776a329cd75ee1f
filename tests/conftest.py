import importlib.util
import os
import signal
import sys

import hypothesis
import pytest

# The sanitizer run puts its own build of the kernels in place of the installed one.
if native := os.environ.get("GPUPROJ_TEST_NATIVE"):
    spec = importlib.util.spec_from_file_location("gpuproj._native._kernels", native)
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[spec.name])

# A shell starts background jobs with SIGINT ignored, and children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("GPUPROJ_TEST_EXAMPLES", 30)),
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def emulated(monkeypatch):
    """Puts the test double in CuPy's place, and gives its model of a GPU."""
    from cuda_tests import fake_cupy, fake_device

    model = fake_device.Gpu()
    for module in fake_cupy.build(model):
        monkeypatch.setitem(sys.modules, module.__name__, module)
    yield model
    assert not model.violations


@pytest.fixture
def routes_only(monkeypatch):
    """No direct kernel, which would take most polyhedra of a test's size."""
    monkeypatch.setattr("gpuproj._native.switches.direct_kernels", False)
    monkeypatch.setattr("gpuproj._cuda.direct.choose_direct", lambda *_: None)


GPUS = ["emulated", pytest.param("cuda", marks=pytest.mark.gpu)]
GPU_ROUTES = ["emulated-routes", pytest.param("cuda-routes", marks=pytest.mark.gpu)]


def _provide(request):
    if request.param.startswith("emulated"):
        request.getfixturevalue("emulated")
    elif request.param.startswith("cuda"):
        from gpuproj._cuda.runtime import load_cupy

        try:
            load_cupy()
        except RuntimeError as error:
            pytest.skip(str(error))
    if request.param.endswith("routes"):
        request.getfixturevalue("routes_only")
    return "cpu" if request.param in ("cpu", "routes") else "cuda"


@pytest.fixture(params=["cpu", "routes", *GPUS, *GPU_ROUTES])
def device(request):
    return _provide(request)


@pytest.fixture(params=GPUS)
def gpu(request):
    return _provide(request)


@pytest.fixture
def model(gpu, request):
    """The double's record of what ran, or None on hardware."""
    is_emulated = request.node.callspec.params["gpu"] == "emulated"
    return request.getfixturevalue("emulated") if is_emulated else None


@pytest.fixture
def launches(monkeypatch):
    """The names of the kernels that were launched, planned, or captured in a graph."""
    from gpuproj._cuda.gpu import Gpu

    names, kernel = [], Gpu.kernel
    monkeypatch.setattr(
        Gpu, "kernel", lambda self, each: names.append(each.function) or kernel(self, each)
    )
    return names


@pytest.fixture
def sparsa_first(monkeypatch):
    """As if the polyhedron were too large for a GPU's table or its elimination."""
    monkeypatch.setattr("gpuproj._cuda.coupling.MOST_WIDTH", 0)
    monkeypatch.setattr("gpuproj._cuda.elimination.MOST_CONSTRAINTS", -1)


@pytest.fixture
def without_factors(monkeypatch, sparsa_first):
    """As if the factor were too large for the GPU."""
    monkeypatch.setattr("gpuproj._cuda.schedule.MOST_FLOPS", 0)


def pytest_unconfigure(config):
    """A test's property "last line" is printed after pytest's own summary."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    for outcome in ("passed", "failed") if reporter else ():
        for report in reporter.stats.get(outcome, ()):
            if line := dict(getattr(report, "user_properties", ())).get("last line"):
                reporter.write_line(line)
