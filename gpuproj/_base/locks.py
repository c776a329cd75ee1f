"""Locks that a forked child finds open."""

import os
import threading
import weakref

_live: set["weakref.ref[threading.Lock]"] = set()


def new_lock() -> "threading.Lock":
    """Make a lock that a child process can take, even if a thread of the parent held it."""
    lock = threading.Lock()
    # A WeakSet would run Python code whenever a lock dies, and a Ctrl-C there is lost.
    _live.add(weakref.ref(lock, _live.discard))
    return lock


def _open_all() -> None:
    for reference in list(_live):
        if lock := reference():
            # As `logging` does. `release` refuses a lock whose taker was still waiting for the GIL.
            lock._at_fork_reinit()  # type: ignore[attr-defined]  # noqa: SLF001


os.register_at_fork(after_in_child=_open_all)
