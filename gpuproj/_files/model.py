"""What a model file holds, in any format."""

from pathlib import Path
from typing import Any, NamedTuple

from gpuproj._files.text import suffix_of
from gpuproj._types import Floats


class ModelFile(NamedTuple):
    constraints: tuple[Any, ...]  # the arguments of `Polyhedron`
    variable_names: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    cost: Floats | None = None
    offset: float = 0.0
    maximizes: bool = False
    is_quadratic: bool = False
    notices: tuple[str, ...] = ()


def read_model(path: Path) -> ModelFile:
    with path.open("rb") as file:
        is_zip = file.read(4) == b"PK\x03\x04"
    if is_zip or suffix_of(path) == ".npz":
        from gpuproj._files.npz import read_npz

        return read_npz(path)
    from gpuproj._files.mps import read_mps_or_lp  # HiGHS is slow to import

    return read_mps_or_lp(path)
