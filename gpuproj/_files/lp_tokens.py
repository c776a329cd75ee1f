"""The words of an LP file, with as much look-ahead as its grammar needs."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gpuproj._files.draft import LineError

_IN_NAME = r"[^\s+\-<>=:;*^\[\]]"
_TOKEN = re.compile(
    rf"""
      (?P<label>[^\s:;<>=+]{{1,255}}(?=\s*:))\s*:
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?
        | (?i:inf(?:inity)?)(?!{_IN_NAME}|\[))
    | (?P<other>->|[*^/\[\]])
    | (?P<sign>[-+])
    | (?P<comparison>[<>]\s*=|=[<>=]|[<>=])
    | (?P<name>(?![.,][0-9]){_IN_NAME}(?:{_IN_NAME}|\[[^\s\[\]*^]*\])*)
    | (?P<stray>[^\s;]\S*)
    """,
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str  # a group of the pattern above, or "end of file"
    text: str
    line: int
    is_at_margin: bool = False


class Tokens:
    def __init__(self, lines: Iterable[str]) -> None:
        self._source, self._ahead = _scan(lines), deque[Token]()
        self.last = Token("", "", 0)

    def peek(self, skip: int = 0) -> Token:
        while len(self._ahead) <= skip:
            self._ahead.append(next(self._source))
        return self._ahead[skip]

    def take(self) -> Token:
        self.last = self._ahead.popleft() if self._ahead else next(self._source)
        return self.last

    def expect(self, kind: str, wanted: str) -> Token:
        if self.peek().kind != kind:
            raise self.unexpected(wanted)
        return self.take()

    def unexpected(self, wanted: str) -> LineError:
        found = self.peek()
        if found.kind == "end of file":
            return LineError(found.line, "the file is cut short or is not LP: it stops without End")
        return LineError(found.line, f"found {found.text!r} where {wanted} should be")


def _scan(lines: Iterable[str]) -> Iterator[Token]:
    number, is_in_comment = 0, False
    for number, line in enumerate(lines, 1):
        line = re.sub(r"\\\*.*?\*\\|\\.*", " ", line) if "\\" in line else line
        if is_in_comment or "/*" in line:
            line, opened, _ = re.sub(r"/\*.*?\*/", " ", "/* " * is_in_comment + line).partition(
                "/*"
            )
            is_in_comment = bool(opened)
        for found in _TOKEN.finditer(line):
            kind = str(found.lastgroup)
            yield Token(kind, found[kind], number, found.start() == 0)
    while True:
        yield Token("end of file", "", number)
