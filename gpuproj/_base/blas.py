"""Holds every BLAS of the process to a call's `workers`.

Each library has one setting for the whole process, so concurrent calls get the least of theirs.
"""

import contextlib
import sys
import threading
from typing import Any

# Importing one of these loads another BLAS that gpuproj may call.
_USERS = ("scipy.linalg", "sksparse.cholmod")


def _set_threads(library: Any, count: int) -> None:
    # From 3.8, threadpoolctl heeds only the first thread that set OpenBLAS. Here the last call to
    # end restores the setting, from whichever thread, and the program's own thread keeps its say.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


class _Libraries:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.limits: list[int] = []  # of the calls in progress
        self._found: list[Any] = []
        self._users: list[bool] = []
        self._usual: dict[str, int] = {}  # for those that are held down

    def apply(self) -> None:
        users = [name in sys.modules for name in _USERS]
        if self.limits and users != self._users:
            from threadpoolctl import ThreadpoolController

            self._users = users
            self._found = ThreadpoolController().select(user_api="blas").lib_controllers
        for library in self._found:
            present = library.get_num_threads() or 1
            usual = self._usual.pop(library.filepath, present)
            if (wanted := min([usual, *self.limits])) != present:
                _set_threads(library, wanted)
            if wanted != usual:
                self._usual[library.filepath] = usual


_libraries = _Libraries()


class _Limit:
    def __init__(self, workers: int) -> None:
        self._workers = workers

    def __enter__(self) -> None:
        with _libraries.lock:
            _libraries.limits.append(self._workers)
            _libraries.apply()

    def __exit__(self, *_: object) -> None:
        with _libraries.lock:
            _libraries.limits.remove(self._workers)
            _libraries.apply()


def blas_within(workers: int | None) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext() if workers is None else _Limit(workers)


def notice_imports() -> None:
    """Call it after a late import, which may have loaded another BLAS."""
    with _libraries.lock:
        _libraries.apply()
