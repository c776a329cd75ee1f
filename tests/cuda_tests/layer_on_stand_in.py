"""The real PyTorch layer on the CUDA engine. test_real_cupy.py runs this in its own process."""

import gc
import sys
import weakref
from unittest import mock

import numpy as np
import pytest
import torch
from cuda_tests import posing, stand_in
from cuda_tests.training_steps import (
    CASES,
    assert_alike,
    doubly_stochastic,
    draw,
    masked_simplex,
    overwrite,
    step,
)

from gpuproj import Status
from gpuproj.torch import Projection

cupy = stand_in.install()


def on_cpu(case, seed, names=None):
    P, tensors = draw(case, seed)
    return step(Projection(P, device="cpu"), tensors, names)


def count_calls(*words):
    return sum(k for name, k in stand_in.calls.items() if any(word in name for word in words))


def check_a_step_is_on_the_callers_stream_and_in_its_memory():
    for case in CASES:
        for waits in (True, False):
            (P, tensors), expected = draw(case, 0), on_cpu(case, 0)
            layer, pool = Projection(P, wait=waits), cupy.get_default_memory_pool()
            with posing.on_device(0), posing.new_stream() as stream:
                step(layer, tensors)
                gc.collect()
                before = pool.used_bytes()
                stand_in.calls.clear(), stand_in.launches.clear()
                found = step(layer, tensors)
                assert {each[1:] for each in stand_in.launches} == {(0, stream)}
                assert pool.used_bytes() <= before
                assert not count_calls("alloc", "Alloc", "streamCreate"), stand_in.calls
                passes = 1 if case is masked_simplex else 2  # a closed form cannot fail
                assert count_calls("Synch") == count_calls("memcpy") == passes * waits
                assert layer.last_result.stats.device == "cuda:0"
            assert_alike(found, expected)


def check_a_captured_step_replays_on_new_data():
    for case in CASES:
        for with_operators in (False, True):
            (P, tensors), names = draw(case, 0), None if with_operators else ["y"]
            layer = Projection(P, warm_start=not with_operators)
            with posing.on_device(0):
                with posing.capture(with_operators), pytest.raises(RuntimeError, match="once"):
                    step(layer, tensors, names)
                step(layer, tensors, names)
                with posing.capture(with_operators) as replay:
                    found = step(layer, tensors, names)
            for seed in (1, 2):
                overwrite(tensors, draw(case, seed)[1])
                replay()
                assert_alike(found, on_cpu(case, seed, names))


def check_a_replay_renews_the_statuses():
    P, tensors = draw(masked_simplex, 0)
    layer = Projection(P)
    with posing.on_device(0):
        step(layer, tensors, ["y"])
        with posing.capture(False) as replay:
            step(layer, tensors, ["y"])
            with pytest.raises(RuntimeError, match="a status on the host"):
                layer.last_result.raise_for_status()
        replay()
        assert layer.last_result.solved.all()
        tensors["upper"].data[2], tensors["y"].data[4, 0] = 0, np.nan
        replay()
        assert layer.last_result.status.tolist() == [
            0,
            0,
            Status.INFEASIBLE,
            0,
            Status.INVALID_INPUT,
            0,
        ]


def check_an_operator_keeps_no_tensor():
    """The compiler's graphs refuse one that does. They also take no tensor from the host."""
    P, tensors = draw(masked_simplex, 0)
    layer, expected = Projection(P), on_cpu(masked_simplex, 0)[0]
    stand_in_for_bytes = torch.empty((0, layer._number), dtype=torch.uint8)
    with posing.on_device(0):
        y, upper = tensors["y"].detach(), tensors["upper"].detach().clone()
        given = weakref.ref(upper)
        own = None, None, y, None, None, None, upper, None
        found = torch.ops.gpuproj.project(stand_in_for_bytes, 1, "", *own)
        assert_alike(found[:1], [expected])
        made = {each.data_ptr() for each in found}
        with mock.patch.object(torch, "empty", wraps=torch.empty) as empty:
            torch.ops.gpuproj.project(stand_in_for_bytes, 1, "", *own)
        assert empty.call_count == len(made) + 1  # and the scratch
        del own, upper
        assert given() is None
        assert_alike([layer.last_result.x], [expected])
    assert "cudagraph_unsafe" not in str(torch.ops.gpuproj.project.default.tags)


def check_a_warm_start_stays_on_its_device():
    (P, tensors), expected = draw(doubly_stochastic, 0), on_cpu(doubly_stochastic, 0)
    layer = Projection(P, warm_start=True)
    for number in (0, 1, 1, 0):
        stand_in.launches.clear()
        with posing.on_device(number), posing.new_stream(number):
            found = step(layer, tensors)
        assert layer.last_result.stats.device == f"cuda:{number}"
        assert_alike(found, expected)
    assert_alike(step(layer, tensors), expected)


def check_numbers_half_precision_and_strides():
    P, tensors = draw(masked_simplex, 0)
    y = tensors["y"].detach().reshape(2, 3, -1)
    for given in (
        y.bfloat16(),
        y.transpose(0, 1),
        y.mT.contiguous().mT,
        y[0, 0],
        y[:0],
        y.double(),
    ):
        expected = Projection(P, device="cpu")(given, upper=0.3, return_multipliers=True)
        with posing.on_device(0):
            found = Projection(P, wait=False)(given, upper=0.3, return_multipliers=True)
        assert_alike(found, expected)


def check_without_cupy_it_warns_once():
    P, tensors = draw(masked_simplex, 0)
    with mock.patch.dict(sys.modules, cupy=None), posing.on_device(0):
        with pytest.warns(RuntimeWarning, match=r"copies them to the CPU.*\[cuda12\]"):
            step(Projection(P), tensors)
        found = step(Projection(P), tensors)
    assert_alike(found, on_cpu(masked_simplex, 0))


if __name__ == "__main__":
    stand_in.run_checks(globals())
