import importlib.util
import os
import sys

import hypothesis
import pytest

# The sanitizer run puts its own build of the kernels in place of the installed one.
if native := os.environ.get("GPUPROJ_TEST_NATIVE"):
    spec = importlib.util.spec_from_file_location("gpuproj._native", native)
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[spec.name])

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("GPUPROJ_TEST_EXAMPLES", 30)),
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(params=["cpu"])
def device(request):
    return request.param
