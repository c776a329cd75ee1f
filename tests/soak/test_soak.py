"""Many calls on one projector, against planted answers. GPUPROJ_SOAK=first:last picks seeds."""

import os
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from soak import scenes

from bench.switches import switched
from gpuproj import Projector, Status, UnsolvedWarning

FIRST, LAST = map(int, os.environ.get("GPUPROJ_SOAK", "0:56").split(":"))
# The emulator takes minutes over a large scene.
GPU_SEEDS = range(FIRST, LAST, 9) if "GPUPROJ_SOAK" in os.environ else (0, 1, 9, 10, 27, 28, 36)
ONCE_FAILED = 1348, 2420, 2790, 6808, 7522


def play(scene, device):
    """Returns the stages that it reached."""
    projector = Projector(scene.polyhedron, device, weights=scene.weights)
    reached, last = set(), None
    for number, call in enumerate(scene.calls()):
        where = f"{scene.family.__name__}, call {number}"
        is_warm = last is not None and len(last.x) == len(call.X) and scene.rng.random() < 0.3
        with warnings.catch_warnings(action="ignore", category=UnsolvedWarning):
            last = projector.project(call.Y, last if is_warm else None, **call.keywords)
        # With thousands of dependent rows and a distant y, the blur may stay above `tol`.
        may_blur = call.kind == "far" and scene.family is scenes.blocks
        assert (last.solved | (may_blur & (last.status == Status.INACCURATE))).all(), where
        assert_allclose(last.x, call.X, rtol=1e-6, atol=1e-6, err_msg=where)
        reached |= {*last.stats.stage, last.stats.route}
        if call.kind == "smooth" and scene.family is not scenes.blocks:
            cotangent = scene.rng.normal(size=call.X.shape)
            found, known = projector.vjp(last, cotangent).y, scene.gradient(call, cotangent[0])
            assert_allclose(found[0], known, atol=1e-6 * abs(known).max(initial=1), err_msg=where)
            assert np.isfinite(found).all(), where
    return reached


@pytest.mark.parametrize("seed", [*range(FIRST, LAST), *ONCE_FAILED])
@pytest.mark.parametrize("device", ["cpu", "routes"], indirect=True)
def test_planted_answers(device, seed):
    play(scenes.Scene(seed), device)


@pytest.mark.parametrize("seed", GPU_SEEDS)
def test_planted_answers_on_a_gpu(gpu, seed, request):
    if seed % 2:
        request.getfixturevalue("routes_only")
    play(scenes.Scene(seed), gpu)


@pytest.mark.parametrize("seed", range(FIRST, LAST))
@pytest.mark.parametrize("device", ["cpu", "routes"], indirect=True)
def test_planted_answers_with_terms(device, seed):
    play(scenes.Scene(seed, has_terms=True), device)


@pytest.mark.parametrize("seed", GPU_SEEDS)
def test_planted_answers_with_terms_on_a_gpu(gpu, seed):
    play(scenes.Scene(seed, has_terms=True), gpu)


def test_the_scenes_reach_every_route(request):
    reached = set().union(*(play(scenes.Scene(seed), "cpu") for seed in (*range(56), 177, 381)))
    with switched(condensed=False):  # where the shared face would finish points, they condense
        reached |= play(scenes.Scene(135), "cpu")
    request.getfixturevalue("routes_only")
    reached |= play(scenes.Scene(0, scenes.blocks), "cpu") | play(scenes.Scene(8), "cpu")
    assert reached >= {
        *("box", "disjoint_rows", "chains", "small", "dense", "multilevel", "general"),
        *("sparsa", "shared_face", "condensed", "newton", "finisher"),
    }
