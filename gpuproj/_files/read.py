"""The choice of reader for a model file."""

import re
from pathlib import Path

from gpuproj._files.draft import LineError
from gpuproj._files.model import ModelFile
from gpuproj._files.text import read_lines, suffix_of

_LP_OPENING = re.compile(r"\s*(\\|/\*|(min|max)(imi[sz]e|imum)?\b)", re.IGNORECASE)


def read_model(path: Path) -> ModelFile:
    with path.open("rb") as file:
        is_zip = file.read(4) == b"PK\x03\x04"
    if is_zip or suffix_of(path) == ".npz":
        from gpuproj._files.npz import read_npz

        return read_npz(path)
    from gpuproj._files.lp import parse_lp
    from gpuproj._files.mps import parse_mps

    try:
        draft = parse_lp(read_lines(path)) if _is_lp(path) else parse_mps(lambda: read_lines(path))
        return draft.finish(path)
    except LineError as error:
        raise ValueError(f"{path}, {error}") from None


def _is_lp(path: Path) -> bool:
    if suffix_of(path) in (".lp", ".mps"):
        return suffix_of(path) == ".lp"
    return bool(_LP_OPENING.match(next(filter(str.strip, read_lines(path)), "")))
