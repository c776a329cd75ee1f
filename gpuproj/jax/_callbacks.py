"""How a compiled computation calls the projector."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gpuproj._pipeline import (
    SCRATCH,
    CallMode,
    Core,
    Layout,
    RequestedOutputs,
    has_cupy,
    on_stream,
    planned_bytes,
    warn_of_detour,
)


class Task(NamedTuple):
    """Work for a callback. `run` takes a mode and the operands, and returns the outputs."""

    core: Core
    waits: bool
    run: Callable[..., Sequence[Any]]
    operands: Sequence[str]  # by the names that the pipeline has for them
    outputs: Sequence[str]
    wanted: RequestedOutputs | Sequence[bool] | None  # None where it has no launch plan


def on_host(task: Task, shapes: Sequence[Any], *arrays: Any) -> Any:
    def call(*given: Any) -> list[Any]:
        found = task.run(CallMode(), *map(np.asarray, given))
        return [np.asarray(each, shape.dtype) for each, shape in zip(found, shapes, strict=True)]

    return jax.pure_callback(call, list(shapes), *arrays)


def in_place(task: Task, shapes: Sequence[Any], *arrays: Any) -> Any:
    """Run a task on XLA's own buffers on the host."""
    if not (callback := _buffer_callback()):
        return on_host(task, shapes, *arrays)

    def call(_: Any, outputs: Sequence[Any], *given: Any) -> None:
        for output, found in zip(
            outputs, task.run(CallMode(), *map(np.asarray, given)), strict=True
        ):
            np.asarray(output)[...] = found

    return callback(call, list(shapes))(*arrays)


def on_gpu(task: Task, shapes: Sequence[Any], *arrays: Any) -> Any:
    """Run a task on XLA's buffers and stream. The scratch is a last output, which XLA allocates."""
    if not ((callback := _buffer_callback()) and has_cupy()):
        warn_of_detour("install gpuproj's extra [cuda12] or [cuda13], and a recent JAX")
        return on_host(task, shapes, *arrays)
    numbers = [each.local_hardware_id for each in jax.local_devices(backend="cuda")]
    size = scratch_bytes(task, numbers, arrays)

    def call(context: Any, outputs: Sequence[Any], *given: Any) -> None:
        run_on_stream(task, context.stream, outputs, given)

    shapes = [*shapes, jax.ShapeDtypeStruct((size or 1,), np.uint8)]
    is_recordable = size is not None and not task.waits
    return callback(call, shapes, command_buffer_compatible=is_recordable)(*arrays)[:-1]


def scratch_bytes(task: Task, numbers: Sequence[int], arrays: Sequence[Any]) -> int | None:
    """Size a task's scratch, and set it up on those GPUs, since XLA may record its first run."""
    if task.wanted is None:
        return None
    layouts = {
        name: Layout.in_rows(tuple(each.shape), each.dtype)
        for name, each in zip(task.operands, arrays, strict=True)
    }
    sizes = [planned_bytes(task.core, each, layouts, task.wanted, task.outputs) for each in numbers]
    return None if None in sizes else max(size or 0 for size in sizes)


def run_on_stream(task: Task, stream: int, outputs: Sequence[Any], given: Sequence[Any]) -> None:
    with on_stream(given[0].__dlpack_device__()[1], stream) as cupy:
        buffers = dict(zip((*task.outputs, SCRATCH), map(cupy.asarray, outputs), strict=True))
        found = task.run(CallMode(task.waits, buffers=buffers), *map(cupy.asarray, given))
        for name, each in zip(task.outputs, found, strict=True):
            if each is not buffers[name]:
                cupy.copyto(buffers[name], each)


def _buffer_callback() -> Any:
    try:
        return importlib.import_module("jax.experimental.buffer_callback").buffer_callback
    except ImportError:
        return None
