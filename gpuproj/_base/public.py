"""The mark of what users may store."""

from collections.abc import Callable
from typing import TypeVar

Thing = TypeVar("Thing")


def public(module: str = "gpuproj") -> Callable[[Thing], Thing]:
    """Make pickles name a class or function by its public path, so its file is free to move."""

    def mark(thing: Thing) -> Thing:
        thing.__module__ = module
        return thing

    return mark
