"""The choice of reader for a model file."""

from pathlib import Path

from gpuproj._files.model import ModelFile
from gpuproj._files.text import suffix_of


def read_model(path: Path) -> ModelFile:
    with path.open("rb") as file:
        is_zip = file.read(4) == b"PK\x03\x04"
    if is_zip or suffix_of(path) == ".npz":
        from gpuproj._files.npz import read_npz

        return read_npz(path)
    from gpuproj._files.mps import read_mps_or_lp  # HiGHS is slow to import

    return read_mps_or_lp(path)
