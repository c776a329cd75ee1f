"""Text files as people save them: compressed or not, in any common encoding and line ending."""

import codecs
import contextlib
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

LONGEST_LINE = 2**28

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def suffix_of(path: Path) -> str:
    """The extension in lower case, looking through a final .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        try:
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_gzipped else file
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} is cut short or damaged: {error}") from None


def read_lines(path: Path) -> Iterator[str]:
    """Each line, ending in a newline unless the file stops without one."""
    with open_bytes(path) as file:
        encoding = _encoding(file.read(4096))
        file.seek(0)
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        with io.TextIOWrapper(file, encoding, errors) as text:
            number = 0
            try:
                while line := text.readline(LONGEST_LINE):
                    number += 1
                    if "\0" in line or len(line) == LONGEST_LINE:
                        raise ValueError(f"{path}, line {number}: this is not a text file")
                    yield line.replace("\x1a", "") if line.isascii() else _repair(line)
            except UnicodeError:
                raise ValueError(
                    f"{path} is cut short or damaged after line {number}: it is not {encoding}"
                ) from None


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.5 * len(zeros):
            return encoding
    return "utf-8"


def _repair(line: str) -> str:
    """What is not UTF-8 is read as Windows-1252. Only names can differ, and those must match."""
    try:
        line.encode()
    except UnicodeEncodeError:
        line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return line.replace("\ufeff", "")
