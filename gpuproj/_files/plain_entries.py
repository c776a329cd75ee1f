"""The coefficients that kernels/cpu/files/plain_entries.h reads in bulk."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuproj._base.types import Floats, Indices

Reader = Callable[[bytes, int], tuple[Any, ...] | None]


class Entries(NamedTuple):
    end: int
    names: list[str]
    heads: list[str]
    statements: Indices
    places: Indices
    values: Floats
    sides: Floats


def plain_bytes(text: str) -> bytes:
    """Encode text with one byte for each character, so that offsets agree."""
    return text.encode("ascii", "replace")


def read_entries(reader: Reader, data: bytes, offset: int) -> Entries | None:
    if not (found := reader(data, offset)):
        return None
    end, names, heads, statements, places, values, sides = found
    indices = np.frombuffer(statements, np.int64), np.frombuffer(places, np.int64)
    return Entries(end, names, heads, *indices, np.frombuffer(values), np.frombuffer(sides))
