"""How a compiled computation calls the projector."""

import contextlib
import importlib
import importlib.util
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gpuproj._pipeline import load_cupy

Function = Callable[..., Sequence[Any]]


def on_host(function: Function, shapes: Sequence[Any], *arrays: Any) -> Any:
    def call(*given: Any) -> list[Any]:
        found = function(*map(np.asarray, given))
        return [np.asarray(each, shape.dtype) for each, shape in zip(found, shapes, strict=True)]

    return jax.pure_callback(call, list(shapes), *arrays)


def in_place(is_on_gpu: bool, function: Function, shapes: Sequence[Any], *arrays: Any) -> Any:
    """On XLA's own buffers, and on a GPU in its stream, so nothing passes through the host."""
    try:
        callback = importlib.import_module("jax.experimental.buffer_callback").buffer_callback
    except ImportError:
        return on_host(function, shapes, *arrays)
    if is_on_gpu and not importlib.util.find_spec("cupy"):
        return on_host(function, shapes, *arrays)

    def call(context: Any, outputs: Sequence[Any], *given: Any) -> None:
        run_on_buffers(function, context.stream if is_on_gpu else None, outputs, given)

    return callback(call, list(shapes))(*arrays)


def run_on_buffers(
    function: Function, stream: int | None, outputs: Sequence[Any], given: Sequence[Any]
) -> None:
    with contextlib.ExitStack() as stack:
        xp: Any = np
        if stream is not None:
            xp = load_cupy(device := given[0].__dlpack_device__()[1])
            stack.enter_context(xp.cuda.Device(device))
            handle = types.SimpleNamespace(__cuda_stream__=lambda: (0, stream))
            stack.enter_context(xp.cuda.Stream.from_external(handle))
        for output, found in zip(outputs, function(*map(xp.asarray, given)), strict=True):
            xp.asarray(output)[...] = xp.asarray(found)
