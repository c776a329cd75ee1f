"""Fails unless each file of kernels/ includes only from its own folder and the layers below it."""

import re
import sys
from pathlib import Path

KERNELS = Path(__file__).resolve().parent.parent / "kernels"
CPU = ("base", "files", "reduction", "factor", "certificate", "methods", "faces", "routes", "calls")
LAYERS = ("shared", *(f"cpu/{name}" for name in CPU), "python")  # from the bottom up


def layer_of(path: Path) -> str:
    return "/".join(path.parts[: 2 if path.parts[0] == "cpu" else 1])


def may_include(source: Path, header: Path) -> bool:
    own, other = layer_of(source), layer_of(header)
    if "cuda" in (own, other):
        return other in (own, "shared")
    if own == other == "cpu/methods":  # no method builds on another
        return header.parent in (source.parent, Path(own))
    return own in LAYERS and other in LAYERS[: LAYERS.index(own) + 1]


def faults(root: Path) -> list[str]:
    found = []
    for path in sorted(filter(Path.is_file, root.rglob("*"))):
        source = path.relative_to(root)
        if layer_of(source) not in (*LAYERS, "cuda"):
            found.append(f"{source} is in no layer")
        for header in re.findall(r'^#include "(.+)"', path.read_text(), re.MULTILINE):
            if not may_include(source, Path(header)):
                found.append(f"{source} may not include {header}")
    return found


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]) if sys.argv[1:] else KERNELS)) or 0)
