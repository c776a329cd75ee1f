"""The double has CuPy's names and signatures, and is as strict as it claims."""

import functools
import inspect
import re
import types

import numpy as np
import pytest
from cuda_tests import fake_cupy, fake_device

from gpuproj._cuda.gpu import gpu_numbered
from gpuproj._cuda.structs import Struct


def parameters_of(function):
    """Cython leaves the signature in the docstring, where it leaves none for `inspect`."""
    try:
        names = list(inspect.signature(function).parameters)
    except ValueError:
        names = ["args"]
    if "args" in names or "kwargs" in names:
        names += re.findall(r"\w+", function.__doc__ or "")
    return names


def test_names_and_signatures_are_cupys():
    import cupy
    import cupyx.scipy.sparse

    gpu = fake_device.Gpu()
    fake, fakex, fake_sparse = fake_cupy.build(gpu)
    stream = types.SimpleNamespace(
        **{
            name: getattr(gpu.null_stream, name)
            for name in ("record", "wait_event", "synchronize", "begin_capture", "end_capture")
        }
    )
    pairs = [
        (fake, cupy),
        (fakex, cupyx),
        (fake_sparse, cupyx.scipy.sparse),
        (fake.cuda, cupy.cuda),
        (fake.cuda.runtime, cupy.cuda.runtime),
        (fake.get_default_memory_pool(), cupy.cuda.MemoryPool),
        (fake.ndarray, cupy.ndarray),
        (fake.RawModule, cupy.RawModule),
        (fake.cuda.Device, cupy.cuda.Device),
        (fake.cuda.Event, cupy.cuda.Event),
        (stream, cupy.cuda.Stream),
        (fake.RawKernel, cupy.RawKernel),
        (fake_device.Graph, cupy.cuda.Graph),
    ]
    checked = 0
    for double, real in pairs:
        for name, member in vars(double).items():
            if name.startswith("_"):
                continue
            counterpart = getattr(real, name)
            if callable(member) and name not in ("ndarray", "CUDARuntimeError"):
                for parameter in inspect.signature(member).parameters.values():
                    if parameter.default is not parameter.empty:
                        assert parameter.name in parameters_of(counterpart), (name, parameter)
                        checked += 1
    assert checked > 15
    assert "shared_mem" in cupy.RawKernel.__call__.__doc__
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)


def test_work_waits_until_it_is_waited_for(emulated):
    import cupy

    with cupy.cuda.Stream(non_blocking=True) as stream:
        array = cupy.asarray([1.0, 2.0])
    assert np.isnan(array.get()).all()
    assert emulated.violations.pop() == "download does not wait for upload"
    stream.synchronize()
    assert array.get().tolist() == [1, 2]


def test_it_refuses_implicit_access_and_pageable_overlap(emulated):
    import cupy

    array = cupy.zeros(2)
    for misuse in (np.asarray, bool, list, lambda a: a + np.ones(2)):
        with pytest.raises(TypeError):
            misuse(array)
    with pytest.raises(AssertionError, match="pinned"):
        array.set(np.ones(2))


def test_it_checks_launch_arguments(emulated):
    import cupy

    launch = functools.partial(gpu_numbered(cupy, 0).launch, "answers", "count_behind", 1, 32)
    points, count = (
        Struct("Points", count=1, progress=cupy.zeros(1, np.int32)),
        cupy.zeros(1, np.int32),
    )
    launch(points, 1, count)
    assert count.get() == 1
    for bad in (
        (points, 1.0, count),
        (points, 1),
        (Struct("Given"), 1, count),
        (points, 1, cupy.zeros(1)),
    ):
        with pytest.raises(TypeError, match="count_behind takes"):
            launch(*bad)
    with pytest.raises(TypeError, match="points to int, not float64"):
        Struct("Points", progress=cupy.zeros(1))
    with pytest.raises(TypeError, match="no field"):
        Struct("Points", progres=None)
    points.fields.clear()
    with pytest.raises(AssertionError, match="freed memory"):
        launch(points, 1, count)


def test_where_refuses_a_python_bool_as_cupy_does(emulated):
    import cupy

    with pytest.raises(AttributeError):
        cupy.where(False, 0, cupy.zeros(2))


def test_it_notices_memory_freed_under_another_stream(emulated):
    import cupy

    array = cupy.zeros(2)
    with cupy.cuda.Stream(non_blocking=True):
        array + 1
    del array
    assert "freed while" in emulated.violations.pop()
