"""The words of an LP file, with as much look-ahead as its grammar needs."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gpuproj._files.draft import LineError
from gpuproj._files.plain_entries import Entries, Reader, plain_bytes, read_entries

_IN_NAME = r"[^\s+\-<>=:;*^\[\]]"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
INFINITY = rf"(?i:inf(?:inity)?)(?!{_IN_NAME}|\[)"
# What is a name for the pattern below too, wherever it stands.
PLAIN_NAME = rf"(?![0-9.,/]|{INFINITY}){_IN_NAME}++(?:\[[^\s\[\]*^]*\]{_IN_NAME}*+)*+"
_TOKEN = re.compile(
    rf"""
      (?P<label>[^\s:;<>=+]{{1,255}}+)[^\S\n]*:
    | (?P<number>{NUMBER}|{INFINITY})
    | (?P<other>->|[*^/\[\]])
    | (?P<sign>[-+])
    | (?P<comparison>[<>][^\S\n]*=|=[<>=]|[<>=])
    | (?P<name>(?![.,][0-9]){_IN_NAME}(?:{_IN_NAME}|\[[^\s\[\]*^]*\])*)
    | (?P<stray>[^\s;]\S*)
    """,
    re.VERBOSE,
)
# Elsewhere in a line, a semicolon ends a row.
_FIRST_LABEL = re.compile(r"\s*?^[^\S\n]*(?P<label>[^\s:<>=+]{1,255}+)[^\S\n]*:", re.MULTILINE)


class Token(NamedTuple):
    kind: str  # a group of the pattern above, or "end of file"
    text: str
    line: int
    is_at_margin: bool = False
    follows_semicolon: bool = False
    end: int = 0  # in the text


class Tokens:
    def __init__(self, lines: Iterable[str]) -> None:
        self._text, self._ahead = "\n".join(_without_comments(lines)), deque[Token]()
        self._has_semicolons, self.last = ";" in self._text, Token("", "", 1)
        self._bytes = plain_bytes(self._text)

    def peek(self, skip: int = 0) -> Token:
        while len(self._ahead) <= skip:
            self._ahead.append(self._scan(self._ahead[-1] if self._ahead else self.last))
        return self._ahead[skip]

    def take(self) -> Token:
        self.last = self._ahead.popleft() if self._ahead else self._scan(self.last)
        return self.last

    def take_all(self, pattern: re.Pattern[str], last_kind: str) -> Iterator[re.Match[str]]:
        """Take tokens in bulk while they match the pattern. `last` then has the line of each."""
        while found := pattern.match(self._text, self.last.end):
            self._skip_to(found.end(), last_kind)
            yield found

    def take_entries(self, reader: Reader, last_kind: str) -> Entries | None:
        if found := read_entries(reader, self._bytes, self.last.end):
            self._skip_to(found.end, last_kind)
        return found

    def _skip_to(self, end: int, last_kind: str) -> None:
        line = self.last.line + self._text.count("\n", self.last.end, end)
        self._ahead.clear()
        self.last = Token(last_kind, "", line, False, False, end)

    def expect(self, kind: str, wanted: str) -> Token:
        if self.peek().kind != kind:
            raise self.unexpected(wanted)
        return self.take()

    def unexpected(self, wanted: str) -> LineError:
        found = self.peek()
        if found.kind == "end of file":
            return LineError(found.line, "the file is cut short or is not LP: it stops without End")
        return LineError(found.line, f"found {found.text!r} where {wanted} should be")

    def line_of(self, name: str) -> int:
        return 1 + self._text.count("\n", 0, self._text.find(name))

    def _scan(self, before: Token) -> Token:
        text, first = self._text, before.end
        found = self._has_semicolons and _FIRST_LABEL.match(text, first)
        if not (found := found or _TOKEN.search(text, first)):
            return Token("end of file", "", before.line + text.count("\n", first), end=len(text))
        start = found.start(kind := str(found.lastgroup))
        gap, is_at_margin = text[first:start], not start or text[start - 1] == "\n"
        line = before.line + gap.count("\n")
        return Token(kind, found[kind], line, is_at_margin, ";" in gap, found.end())


def _without_comments(lines: Iterable[str]) -> Iterator[str]:
    is_in_comment = False
    for line in lines:
        line = re.sub(r"\\\*.*?\*\\|\\.*", " ", line) if "\\" in line else line
        if is_in_comment or "/*" in line:
            line, opened, _ = re.sub(r"/\*.*?\*/", " ", "/* " * is_in_comment + line).partition(
                "/*"
            )
            is_in_comment = bool(opened)
        yield line
