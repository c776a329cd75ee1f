"""Holds every BLAS of the process to a call's `workers`.

Each library has one setting for the whole process, so concurrent calls get the least of theirs.
"""

import importlib
import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from gpuproj._base.locks import new_lock

Value = TypeVar("Value")

# Importing one of these loads another BLAS that gpuproj may call.
_USERS = ("scipy.linalg", "sksparse.cholmod")


def _set_threads(library: Any, count: int) -> None:
    # From 3.8, threadpoolctl heeds only the first thread that set OpenBLAS. Here the last call to
    # end restores the setting, from whichever thread, and the program's own thread keeps its say.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


class _Libraries:
    def __init__(self) -> None:
        self.limits: dict[object, int] = {}  # of the calls in progress
        self._lock = new_lock()
        self._found: list[Any] = []
        self._users: list[bool] = []
        self._usual: dict[str, int] = {}  # for those that are held down

    def apply(self) -> None:
        """Bring each library to the limits. If that is interrupted, to call it again mends all."""
        with self._lock:
            limits, users = list(self.limits.values()), [name in sys.modules for name in _USERS]
            if limits and users != self._users:
                from threadpoolctl import ThreadpoolController

                self._found = ThreadpoolController().select(user_api="blas").lib_controllers
                self._users = users
            for library in self._found:
                present = library.get_num_threads() or 1
                usual = self._usual.get(library.filepath, present)
                if (wanted := min([usual, *limits])) != usual:
                    self._usual[library.filepath] = usual
                if wanted != present:
                    _set_threads(library, wanted)
                if wanted == usual:
                    self._usual.pop(library.filepath, None)

    def lift(self, call: object) -> None:
        self.limits.pop(call, None)
        self.apply()


_libraries = _Libraries()
# The parent's other threads, and so their calls, do not go on in a child. Its next call restores
# the libraries.
os.register_at_fork(after_in_child=_libraries.limits.clear)


def with_blas_limit(workers: int | None, task: Callable[..., Value], *arguments: Any) -> Value:
    """Run the task with BLAS held to that many threads, or as it is for None.

    It is no context manager, because a Ctrl-C can strike before an `__exit__` has begun.
    """
    if workers is None:
        return task(*arguments)
    call = object()
    try:
        _libraries.limits[call] = workers
        _libraries.apply()
        return task(*arguments)
    finally:
        try:
            _libraries.lift(call)
        except BaseException:
            _libraries.lift(call)
            raise


def notice_imports() -> None:
    """Apply the present limits to a BLAS that a late import may have loaded."""
    _libraries.apply()


def linalg() -> Any:
    """Return `scipy.linalg`, which is slow to import, and brings a BLAS of its own."""
    if "scipy.linalg" not in sys.modules:
        importlib.import_module("scipy.linalg")
    notice_imports()
    return sys.modules["scipy.linalg"]
