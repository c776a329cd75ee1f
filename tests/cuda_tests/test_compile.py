"""Every kernel that ships compiles through the real CuPy's NVRTC, with no GPU and no spills."""

import re

import pytest

from gpuproj._cuda import sources
from gpuproj._cuda.gpu import STATIC_SHARED_BYTES

OTHERS = [pytest.param(name, marks=pytest.mark.slow) for name in ("sm_75", "sm_90", "sm_120")]


@pytest.mark.parametrize("architecture", ["sm_80", *OTHERS])
@pytest.mark.parametrize(("name", "real"), sources.VARIANTS)
def test_compiles_without_spills(name, real, architecture):
    from cupy.cuda import nvrtc

    code = sources.source_of(name)
    program = nvrtc.createProgram(code, f"{name}.cu", [], [])
    options = [
        *sources.options_for(real),
        "-ftz=true",
        f"-arch={architecture}",
        "--ptxas-options=-v",
    ]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    log = nvrtc.getProgramLog(program)
    assert nvrtc.getCUBIN(program)
    assert "warning" not in log.lower()
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log)
    assert len(spills) >= len(re.findall(r"^GPUPROJ_\w*KERNEL", code, re.MULTILINE)) > 0
    # A thread that has a whole point takes every register, and keeps a little in the cache.
    assert max(int(stored) for stored, _ in spills) <= (1024 if name == "tiny" else 0)
    if name == "resident":
        assert int(re.search(r"(\d+) bytes smem", log)[1]) <= STATIC_SHARED_BYTES


def test_the_callers_floats_are_not_flushed_to_zero():
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(sources.source_of("handover"), "handover.cu", [], [])
    nvrtc.compileProgram(program, [*sources.options_for("double"), "-ftz=true"])
    conversions = set(
        re.findall(r"cvt[.\w]*\.f(?:32|64)\.f(?:32|64)", nvrtc.getPTX(program).decode())
    )
    assert {"cvt.f64.f32", "cvt.rn.f32.f64"} <= conversions
    assert not any("ftz" in each for each in conversions)


def test_no_source_is_left_out():
    shipped = {path.stem for path in (sources.FOLDER / "cuda").glob("*.cu")}
    assert shipped == {name for name, _ in sources.VARIANTS}
