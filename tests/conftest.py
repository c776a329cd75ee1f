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
    monkeypatch.setattr("gpuproj._cpu.direct.choose_direct", lambda model: None)


GPUS = ["emulated", pytest.param("cuda", marks=pytest.mark.gpu)]


def _provide(request):
    if request.param == "emulated":
        request.getfixturevalue("emulated")
    elif request.param == "cuda":
        from gpuproj._cuda.runtime import load_cupy

        try:
            load_cupy()
        except RuntimeError as error:
            pytest.skip(str(error))
    elif request.param == "routes":
        request.getfixturevalue("routes_only")
    return "cpu" if request.param in ("cpu", "routes") else "cuda"


@pytest.fixture(params=["cpu", "routes", *GPUS])
def device(request):
    return _provide(request)


@pytest.fixture(params=GPUS)
def gpu(request):
    return _provide(request)
