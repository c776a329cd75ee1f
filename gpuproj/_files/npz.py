"""The polyhedron's own file: a .npz of plain arrays. docs/files.md describes the format."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gpuproj._base.limits import require_matrix_size
from gpuproj._base.memory import TooLargeError, memory_limit
from gpuproj._files import npy
from gpuproj._files.atomic import atomic_files
from gpuproj._files.model import ModelFile

FORMAT_VERSION = 1
_SIDES = ("row_lower", "row_upper", "lower", "upper")
_NAMES = ("variable_names", "row_names")
_DEFLATE_RATIO = 1100  # no stream expands more than this


def write_npz(path: Path, model: ModelFile) -> None:
    A, *bounds = model.constraints
    arrays: dict[str, Any] = {"gpuproj_format": FORMAT_VERSION}
    if A is None:
        arrays |= {"lower": bounds[2], "upper": bounds[3]}
    else:
        arrays |= {"shape": A.shape, "indptr": A.indptr, "indices": A.indices, "data": A.data}
        arrays |= zip(_SIDES, bounds, strict=True)
    arrays |= {key: names for key in _NAMES if (names := getattr(model, key))}
    with atomic_files([path]) as (file,):
        np.savez_compressed(file, **arrays)


def read_npz(path: Path) -> ModelFile:
    try:
        with zipfile.ZipFile(path) as archive:
            if "gpuproj_format.npy" not in archive.namelist():
                raise ValueError("it was not written by Polyhedron.save")
            version = _read_array(archive, "gpuproj_format", "iu")
            if version.shape != () or version != FORMAT_VERSION:
                raise ValueError(
                    f"it has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade gpuproj"
                )
            return _read_version_1(archive)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"{path} is cut short, damaged or not a .npz file: {error}") from None
    except ValueError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else ValueError
        raise kind(f"cannot load {path}: {error}") from None


def _read_version_1(archive: zipfile.ZipFile) -> ModelFile:
    members = {name.removesuffix(".npy") for name in archive.namelist()}
    lower, upper = (_read_array(archive, key) for key in ("lower", "upper"))
    if members == {"gpuproj_format", "lower", "upper"}:
        return ModelFile((None, -np.inf, np.inf, lower, upper))
    shape = _read_array(archive, "shape", "iu")
    if shape.shape != (2,):
        raise ValueError(f"its shape is {shape}, not a pair")
    m, n = shape.tolist()
    require_matrix_size(m, n, 0)
    row_lower, row_upper = (_read_array(archive, key) for key in ("row_lower", "row_upper"))
    if (row_lower.shape, row_upper.shape, lower.shape, upper.shape) != ((m,), (m,), (n,), (n,)):
        raise ValueError(f"it claims the shape ({m}, {n}), which its bounds do not have")
    structure = (_read_array(archive, key, "iu") for key in ("indices", "indptr"))
    A = sp.csr_array((_read_array(archive, "data"), *structure), shape=(m, n))
    A.check_format(full_check=True)
    names: list[tuple[str, ...] | None] = []
    for key, length in zip(_NAMES, (n, m), strict=True):
        found = _read_array(archive, key, "U") if key in members else None
        if found is not None and found.shape != (length,):
            raise ValueError(f"it has {found.size} {key}, not {length}")
        names.append(None if found is None else tuple(found.tolist()))
    return ModelFile((A, row_lower, row_upper, lower, upper), names[0], names[1])


def _read_array(archive: zipfile.ZipFile, key: str, kinds: str = "f") -> NDArray[Any]:
    if f"{key}.npy" not in archive.namelist():
        raise ValueError(f"it lacks the array {key!r}")
    entry = archive.getinfo(f"{key}.npy")
    if entry.file_size > _DEFLATE_RATIO * entry.compress_size:
        raise ValueError(f"its array {key!r} claims {entry.file_size} bytes, which is too large")
    if entry.file_size > memory_limit():
        raise TooLargeError(f"its array {key!r} has {entry.file_size} bytes, more than the memory")
    with archive.open(entry) as file:
        header = npy.read_header(file, f"its array {key!r}", entry.file_size)
        if header.dtype.kind not in kinds:
            raise ValueError(f"its array {key!r} has the wrong dtype, {header.dtype}")
        return np.frombuffer(file.read(), header.dtype).reshape(header.shape)
