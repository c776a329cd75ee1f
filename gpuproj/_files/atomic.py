"""Output that appears whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def atomic_files(paths: Sequence[Path]) -> Iterator[list[BinaryIO]]:
    """Open files that take the place of `paths` only once all of them are safely on disk."""
    targets = [path.resolve() for path in paths]
    drafts = [target.with_name(f".{secrets.token_hex(6)}.gpuproj-part") for target in targets]
    for path, target in zip(paths, targets, strict=True):
        if not target.parent.is_dir():
            raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
        if target.exists() and not target.is_file():
            raise ValueError(f"cannot write {path}: it is not a regular file")
    try:
        with contextlib.ExitStack() as stack:
            files: list[BinaryIO] = [stack.enter_context(draft.open("xb")) for draft in drafts]
            yield files
            for file in files:
                file.flush()
                os.fsync(file.fileno())
        for draft, target in zip(drafts, targets, strict=True):
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


def require_distinct(inputs: Sequence[Path], outputs: Sequence[Path]) -> None:
    for k, output in enumerate(outputs):
        for other in (*inputs, *outputs[:k]):
            both_exist = output.exists() and other.exists()
            if output.resolve() == other.resolve() or (both_exist and output.samefile(other)):
                role = "an input" if other in inputs else "another output"
                raise ValueError(f"the output {output} would overwrite {other}, which is {role}")
