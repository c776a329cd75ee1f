"""How much shared memory a block's work takes: see kernels/cuda/workspace.cuh."""

from collections.abc import Sequence
from typing import NamedTuple

from gpuproj._call.batch import Batch
from gpuproj._cuda import gpu

SHARE_ENTRIES = 512  # that a block should have, where it takes several points


class Workspace(NamedTuple):
    """Working memory for a block. What does not fit in shared memory is `scratch`, in doubles."""

    bytes: int
    scratch: int


def workspace_for(
    entries: int, staged: Sequence[tuple[int, bool]] = (), points: int = 1
) -> Workspace:
    """Size a block's workspace.

    `staged` has the width of each per-point table that it copies, and whether that is float32.
    """
    copies = sum((points * (width | 1) + single) // (1 + single) for width, single in staged)
    needed = 8 * (points * entries + copies)
    return Workspace(needed, 0) if needed <= gpu.MOST_SHARED_BYTES else Workspace(0, entries)


def per_point_tables(batch: Batch) -> list[tuple[int, bool]]:
    """List what a block copies. A cost has moved y, into float64."""
    has_cost = "cost" in batch.given
    return [
        (batch.width(name), array.dtype.char == "f" and not (name == "Y" and has_cost))
        for name, array in batch.given.items()
        if name == "Y" or not (name == "cost" or batch.is_shared(name))
    ]


def points_a_block(width: int) -> int:
    """Choose how many points share a block. The entries of 8 points fill whole sectors."""
    points = min(SHARE_ENTRIES // max(width, 1), gpu.MOST_THREADS // 2)
    return points // 8 * 8 or max(points, 1)
