"""The memory that this process may use. It runs before NumPy loads, so it imports nothing heavy."""

import contextlib
import functools
import importlib
import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

MB = 10**6
# Address space: for the libraries that may still have to load, of which 60% is data, and for
# the threads that three copies of OpenBLAS start on each core.
LIBRARY_BYTES = {"numpy": 100 * MB, "scipy.linalg": 90 * MB, "gpuproj._native": 100 * MB}
BLAS_BYTES_A_CORE = 250 * MB
_LIMITS = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}


class TooLargeError(MemoryError, ValueError):
    """A size that was refused before it was allocated."""


def memory_limit() -> int:
    return min(_machine_limit(), *filter(_is_finite, _soft_limits().values()), sys.maxsize)


def has_address_limit() -> bool:
    return any(map(_is_finite, _soft_limits().values()))


def _soft_limits() -> dict[str, int]:
    return {field: resource.getrlimit(kind)[0] for kind, field in _LIMITS.items()}


def _is_finite(limit: int) -> bool:
    return limit != resource.RLIM_INFINITY


@functools.cache
def _machine_limit() -> int:
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def cgroup_limits(membership: Path, root: Path) -> Iterator[int]:
    """Yield the memory limits of the process's control group and its parents, in v1 or v2."""
    with contextlib.suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            top, name = (
                (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
            )
            for folder in Path(group), *Path(group).parents:
                with contextlib.suppress(OSError, ValueError):
                    yield int((top / folder.relative_to("/") / name).read_text())


@contextlib.contextmanager
def loading_libraries() -> Iterator[None]:
    """Guard the imports under `ulimit -v` or `-d`, where OpenBLAS may spin for ever or exit."""
    if not has_address_limit():
        yield
        return
    try:
        _make_room()
        yield
        importlib.import_module("scipy.linalg")  # its BLAS may find no room later
    except (MemoryError, ImportError, OSError) as error:
        if not _is_the_command():
            raise
        print(f"gpuproj: error: out of memory: {error}", file=sys.stderr)
        sys.exit(3)


def _make_room() -> None:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    needed = sum(size for name, size in LIBRARY_BYTES.items() if name not in sys.modules)
    for field, limit in _soft_limits().items():
        if not _is_finite(limit):
            continue
        spare = (
            limit
            - 1024 * int(status[field].split()[0])
            - int(needed * (0.6 if field == "VmData" else 1))
        )
        if spare < 0:
            raise MemoryError(f"gpuproj needs a ulimit of {1 + (limit - spare) // MB} MB to load")
        if spare < 4 * BLAS_BYTES_A_CORE * len(os.sched_getaffinity(0)):
            os.environ["OPENBLAS_NUM_THREADS"] = "1"


def _is_the_command() -> bool:
    """Tell whether the command is starting. Its own code loads too late to catch an error here."""
    if sys.argv[:1] == ["-m"]:
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "gpuproj"
    return Path(*sys.argv[:1]).name == "gpuproj"
