"""The CUDA sources that ship with the package, and their compiled modules."""

import functools
import re
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent.parent
# A wheel has them inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"

VARIANTS = (
    ("answers", "double"),
    ("resident", "float"),
    ("resident", "double"),
    ("streaming", "float"),
    ("streaming", "double"),
)


@functools.cache
def source_of(name: str) -> str:
    """With its headers written in: NVRTC has no include path, and CuPy's cache ignores headers."""
    seen: set[str] = set()

    def expand(path: str) -> str:
        if path in seen:
            return ""
        seen.add(path)
        text = (FOLDER / path).read_text().replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: expand(match[1]), text)

    return expand(f"cuda/{name}.cu")


def options_for(real: str) -> tuple[str, ...]:
    return "--std=c++17", f"-DGPUPROJ_REAL={real}"


@functools.cache
def kernel(cupy: Any, device: int, name: str, real: str, function: str) -> Any:
    with cupy.cuda.Device(device):
        return _module(cupy, device, name, real).get_function(function)


@functools.cache
def _module(cupy: Any, device: int, name: str, real: str) -> Any:
    return cupy.RawModule(code=source_of(name), options=options_for(real))
