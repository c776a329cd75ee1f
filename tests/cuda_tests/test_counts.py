import numpy as np
import pytest
from cuda_tests import counts


def accesses(offsets, size=4):
    """Of one warp, with a row of offsets for each turn of a loop."""
    rows = [(0, lane, 0, 0, 0, at, size) for turn in offsets for lane, at in enumerate(turn)]
    return np.array(rows)


def test_the_count_of_sectors():
    lanes = np.arange(32)
    assert counts.sector_bytes(accesses([4 * lanes])) == (128, 128)
    assert counts.sector_bytes(accesses([4 * lanes + 4])) == (160, 128)
    assert counts.sector_bytes(accesses([0 * lanes], 8)) == (32, 8)
    assert counts.sector_bytes(accesses([40 * lanes, 40 * lanes + 4])) == (2048, 256)


@pytest.mark.slow
@pytest.mark.parametrize("case", counts.CASES)
def test_the_kernels_use_what_they_fetch(request, case):
    if case in ("doubly stochastic, 16 x 16", "controller"):
        request.applymarker(
            pytest.mark.xfail(reason="the backward kernel uses under 70%", strict=True)
        )
    kernels, needed = counts.traffic_of_a_step(case)
    assert len(kernels) >= 3
    for name, traffic in kernels.items():
        if traffic.used < 0.02 * needed:  # it has only looked at each status
            continue
        assert traffic.used >= 0.75 * traffic.moved > 0, name
    if "simplex" in case:
        assert needed <= next(iter(kernels.values())).moved <= 1.5 * needed
