"""Text files as people save them: compressed or not, in any common encoding and line ending."""

import codecs
import contextlib
import importlib
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

BLOCK_CHARACTERS, LONGEST_LINE = 2**17, 2**28

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d(1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\0"}

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def suffix_of(path: Path) -> str:
    """Return the extension in lower case, looking through that of a compression."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, and unpack it if it is compressed, whatever its name says."""
    with path.open("rb") as file:
        head = file.read(10)
        file.seek(0)
        modules = [name for name, magic in _COMPRESSIONS.items() if re.match(magic, head)]
        if not modules:
            yield file
            return
        module = importlib.import_module(modules[0])
        try:
            yield module.open(file)
        except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", EOFError)) as error:
            if getattr(error, "errno", None):
                raise  # the machine's fault, and not the file's
            raise ValueError(f"{path} is cut short or damaged: {error}") from None


def read_blocks(path: Path) -> Iterator[str]:
    """Yield runs of whole lines. Each ends in a newline, unless the file stops without one."""
    with open_bytes(path) as file:
        encoding = _encoding(file.read(4096))
        file.seek(0)
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        with io.TextIOWrapper(file, encoding, errors) as text:
            try:
                while block := text.read(BLOCK_CHARACTERS):
                    block += text.readline(LONGEST_LINE)
                    if "\0" in block or len(block) >= BLOCK_CHARACTERS + LONGEST_LINE:
                        raise ValueError(f"{path} is not a text file")
                    block = block.replace("\x1a", "") if "\x1a" in block else block
                    yield block if block.isascii() else "\n".join(map(_repair, block.split("\n")))
            except UnicodeError:
                raise ValueError(f"{path} is cut short or damaged: it is not {encoding}") from None


def read_lines(path: Path) -> Iterator[str]:
    """Yield a file's lines without their newlines."""
    for block in read_blocks(path):
        yield from block.removesuffix("\n").split("\n")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.5 * len(zeros):
            return encoding
    return "utf-8"


def _repair(line: str) -> str:
    """Read what is not UTF-8 as Windows-1252. Only names can differ, and those must match."""
    try:
        line.encode()
    except UnicodeEncodeError:
        line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return line.replace("\ufeff", "")
