"""The choice among the builds of the SIMD kernels."""

import functools
import os

from gpuproj import _native


@functools.cache
def wide_kernels() -> _native.LaneKernels:
    """Load the widest lane kernels that this processor runs, unless GPUPROJ_SIMD names others."""
    available = {each.name: each for each in _native.available_lane_kernels() if each.lanes > 2}
    name = os.environ.get("GPUPROJ_SIMD") or next(iter(available))
    if name not in available:
        raise ValueError(f"GPUPROJ_SIMD is {name!r}, but this processor has {', '.join(available)}")
    return available[name]


NARROW_KERNELS = min(_native.available_lane_kernels(), key=lambda kernels: kernels.lanes)


def lanes() -> _native.Lanes:
    return _native.Lanes(wide_kernels(), NARROW_KERNELS)
