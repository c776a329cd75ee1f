"""Imports that need an optional extra."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def requiring(extra: str, user: str = "") -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        user = user or f"gpuproj.{extra}"
        raise ModuleNotFoundError(
            f"{user} needs {error.name}: install gpuproj with the extra [{extra}]",
            name=error.name,
        ) from None
