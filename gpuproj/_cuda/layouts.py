"""Arrays as the kernels' tables, from nothing but their shapes and strides."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuproj._cuda.gpu import MOST_THREADS, Gpu
from gpuproj._cuda.structs import Struct, output

_AXES = "abcdefgh"  # of `Scattered` in kernels/cuda/arguments.cuh
ALIGNMENT = 256


class Layout(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in entries
    dtype: str  # NumPy's character

    @classmethod
    def in_rows(cls, shape: tuple[int, ...], dtype: Any) -> "Layout":
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return cls(shape, strides, np.dtype(dtype).char)

    def unexpanded(self, axes: int) -> "Layout":
        """Drop the copies that broadcasting has made along all but the last `axes`."""
        leading = max(len(self.shape) - axes, 0)
        kept = (size if step else min(size, 1) for size, step in zip(*self[:2], strict=True))
        return self._replace(shape=(*list(kept)[:leading], *self.shape[leading:]))

    def blank(self) -> Any:
        """Make a NumPy array of this shape and dtype that takes next to no memory."""
        return np.broadcast_to(np.empty((), self.dtype), self.shape)


Layouts = Mapping[str, Layout]


class Shapes:
    """Stands in for CuPy, where a batch on a GPU is known by `Layout.blank` alone."""

    broadcast_to = staticmethod(np.broadcast_to)


def aligned(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


def blanks(layouts: Layouts) -> dict[str, Any]:
    return {name: each.blank() for name, each in layouts.items()}


def table_of(
    gpu: Gpu,
    data: Any,
    layout: Layout,
    leading: tuple[int, ...],
    ending: tuple[int, ...],
    where: slice,
) -> Struct:
    """Describe some points' rows of the array at `data`, broadcast to `leading` and `ending`.

    Where the kernels cannot read it as it lies, this launches a copy.
    """
    shape, width, dtype = (*leading, *ending), math.prod(ending), np.dtype(layout.dtype)
    steps = [step * (size != 1) for size, step in zip(layout.shape, layout.strides, strict=True)]
    axes = list(zip(shape, [0] * (len(shape) - len(steps)) + steps, strict=True))
    outer, inner = _merged(axes[: len(leading)]), _merged(axes[len(leading) :])
    is_single, stride = dtype.char == "f", outer[0][1] if outer else 0
    if not width or (len(outer) <= 1 and inner in ([], [(width, 1)])):
        first = data.moved(where.start * stride * dtype.itemsize)
        return Struct("Table", data=first, stride=stride * bool(width), is_single=is_single)
    if is_shared := len(outer) <= 1 and not stride:
        outer, where = [], slice(0, 1)
    if len(axes := _merged(outer + inner)) > len(_AXES):
        raise ValueError(
            f"an array of shape {layout.shape} has too many axes to be read as it lies"
        )
    count = (where.stop - where.start) * width
    named = zip(_AXES, reversed(axes), strict=False)
    scattered = Struct(
        "Scattered",
        data=data,
        first=where.start * width,
        count=count,
        **{name: Struct("Axis", size=size, stride=step) for name, (size, step) in named},
    )
    rows, grid = gpu.empty(count, dtype), (-(-count // MOST_THREADS), MOST_THREADS)
    gpu.launch("handover", "gather_rows", *grid, scattered, output(rows), dtype.itemsize)
    return Struct("Table", data=rows, stride=0 if is_shared else width, is_single=is_single)


def _merged(axes: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Express the same sizes and strides in the fewest axes."""
    found: list[tuple[int, int]] = []
    for size, step in axes:
        if found and size != 1 and found[-1][1] == size * step:
            found[-1] = found[-1][0] * size, step
        elif size != 1:
            found.append((size, step))
    return found
