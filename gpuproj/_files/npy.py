"""Headers of NumPy's .npy format, checked against the bytes that follow them."""

import io
import math
import tokenize
from typing import IO, Any, NamedTuple

import numpy as np

MAGIC = b"\x93NUMPY"
LONGEST_HEADER = 10_000  # as in NumPy


class Header(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype[Any]

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_header(file: IO[bytes], name: str, total_bytes: int) -> Header:
    """Read a header and leave `file` at the data, allocating nothing of the size it claims."""
    formats = np.lib.format
    try:
        is_first = formats.read_magic(file) == (1, 0)
        length = int.from_bytes(field := file.read(2 if is_first else 4), "little")
        if length > LONGEST_HEADER:
            raise ValueError(f"it claims a length of {length} bytes")
        text = io.BytesIO(field + file.read(length))
        read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        header = Header(*read(text))
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError) as error:
        raise ValueError(f"{name} is not a .npy file, or its header is damaged: {error}") from None
    if header.dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects, which are never loaded")
    held = total_bytes - file.tell()
    if min(header.shape, default=0) < 0 or header.size != held:
        cause = "is cut short" if header.size > held else "is damaged, or holds several arrays"
        raise ValueError(
            f"{name} {cause}: its header claims shape {header.shape}, or {header.size} bytes, "
            f"but {held} follow"
        )
    return header
