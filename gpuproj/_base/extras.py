"""Imports that need an optional extra."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def requiring(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"gpuproj.{extra} needs {error.name}: install gpuproj with the extra [{extra}]",
            name=error.name,
        ) from None
