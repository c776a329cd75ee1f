"""A sparse matrix in the layout of kernels/cuda/lines.cuh."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.limits import LARGEST_INDEX
from gpuproj._base.types import Indices

WARP = 32
LONGEST_WHOLE_LINE = 32


class Lines(NamedTuple):
    structure: NDArray[np.int32]
    segments: int
    places: Indices  # where each entry's value goes
    padded_entries: int

    def arrange(self, values: NDArray[Any]) -> NDArray[Any]:
        arranged = np.zeros(self.padded_entries, values.dtype)
        arranged[self.places] = values
        return arranged


def lay_out(count: int, lines: Indices, positions: Indices) -> Lines:
    """Lay out a sparse matrix for a block, where entry k is at `positions[k]` of `lines[k]`."""
    lengths = np.bincount(lines, minlength=count)
    ranks = np.empty_like(lines)
    ranks[np.argsort(lines, kind="stable")] = np.arange(len(lines))
    ranks -= (np.cumsum(lengths) - lengths)[lines]

    # About as many segments as entries in each, so that neither loop is long. They take the
    # line's entries in turn, so neighbouring threads read neighbouring variables.
    pieces = np.where(lengths > LONGEST_WHOLE_LINE, np.sqrt(lengths).astype(np.int64), 0)
    first_segment = np.concatenate([[0], np.cumsum(pieces)])
    segments = int(first_segment[-1])
    ranks, turns = np.divmod(ranks, np.maximum(pieces, 1)[lines])
    owners = np.where(pieces[lines] > 0, count + first_segment[lines] + turns, lines)

    total = count + segments
    lengths = np.bincount(owners, minlength=-(-total // WARP) * WARP)
    sizes = WARP * lengths.reshape(-1, WARP).max(axis=1, initial=0)
    padded_entries = max(int(sizes.sum()), 1)
    if padded_entries + 3 * total > LARGEST_INDEX - WARP:
        raise ValueError("A is too large for the GPU's 32-bit indices; use device='cpu'")
    starts = ((np.cumsum(sizes) - sizes)[:, None] + np.arange(WARP)).ravel()
    places = starts[owners] + WARP * ranks
    index = np.zeros(padded_entries, np.int32)
    index[places] = positions
    parts = [count, segments], starts[:total], lengths[:total], first_segment, index
    return Lines(np.concatenate(parts).astype(np.int32), segments, places, padded_entries)
