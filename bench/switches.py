"""Turns kernels off, or forces them, for the projectors that are made and used within a context."""

import contextlib
from collections.abc import Iterator

from gpuproj import _native


@contextlib.contextmanager
def switched(**settings: float) -> Iterator[None]:
    """Set those fields of kernels/cpu/routes/switches.h for a while."""
    earlier = {name: getattr(_native.switches, name) for name in settings}
    try:
        for name, value in settings.items():
            setattr(_native.switches, name, value)
        yield
    finally:
        for name, value in earlier.items():
            setattr(_native.switches, name, value)
