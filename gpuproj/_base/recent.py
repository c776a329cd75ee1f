"""A cache of bounded size, which threads may share."""

from collections.abc import Callable
from typing import Any, TypeVar

from gpuproj._base.locks import new_lock

Value = TypeVar("Value")


class Recent:
    """A small cache that drops what was used longest ago.

    Two threads may both make a value, and one stays.
    """

    def __init__(self, most: int) -> None:
        self._most, self._values, self._lock = most, dict[object, Any](), new_lock()

    def get(self, key: object, make: Callable[[], Value]) -> Value:
        with self._lock:
            found: Any = self._values.pop(key, self)
            if found is not self:
                self._values[key] = found
        if found is self:
            found = make()
            with self._lock:
                found = self._values.setdefault(key, found)
                if len(self._values) > self._most:
                    del self._values[next(iter(self._values))]
        value: Value = found
        return value
