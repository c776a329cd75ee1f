"""The CUDA sources that ship with the package."""

import functools
import re
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
# A wheel has them inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"

_IN_DOUBLE = (
    *("answers", "disjoint", "small", "factored", "handover", "faces", "disjoint_faces"),
    *("products", "metric", "descent", "eliminated", "coupled", "coupled_faces"),
    *("long_rows", "rough_small", "program"),
)
VARIANTS = (
    *((name, "double") for name in _IN_DOUBLE),
    *((name, real) for name in ("resident", "streaming") for real in ("float", "double")),
    # Each pattern has its own. This is that of the doubly stochastic 3 x 3 matrices.
    *((name, "9:7,56,448,73,146,292") for name in ("tiny", "tiny_faces")),
)


@functools.cache
def source_of(name: str) -> str:
    """Read a source with its headers written in.

    NVRTC has no include path, and CuPy's cache ignores headers.
    """
    seen: set[str] = set()

    def expand(path: str) -> str:
        if path in seen:
            return ""
        seen.add(path)
        text = (FOLDER / path).read_text().replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: expand(match[1]), text)

    return expand(f"cuda/{name}.cu")


def options_for(variant: str) -> tuple[str, ...]:
    """Return NVRTC's options for a precision, or for a pattern as "columns:each row's bits"."""
    columns, _, rows = variant.partition(":")
    defined = {"REAL": variant}
    if rows:
        defined = {"COLUMNS": columns, "ROWS": str(rows.count(",") + 1), "PATTERN": rows}
    macros = (f"-DGPUPROJ_{name}={value}" for name, value in defined.items())
    # The last makes a generic lambda a device function.
    return "--std=c++17", *macros, "-default-device"
