"""The rows and bounds of an LP file as programs write them, which are read without tokens."""

import math
import re
from collections.abc import Iterator

from gpuproj import _native
from gpuproj._files.draft import Draft
from gpuproj._files.lp_tokens import INFINITY, NUMBER, PLAIN_NAME, Tokens

_VALUE = rf"[-+]?(?:(?>{NUMBER})|{INFINITY})"
_LINE_END = r"(?=[^\S\n]*\n)"
_BOUND = re.compile(
    rf"\s*?\n\s*+(?:({_VALUE}) <= (?={PLAIN_NAME} <=))?+({PLAIN_NAME}) "
    rf"(?:([<>]?)= ({_VALUE})|[Ff]ree){_LINE_END}"
)


def take_terms(tokens: Tokens, draft: Draft) -> Iterator[tuple[int, float]]:
    if found := tokens.take_entries(_native.read_lp_terms, "name"):
        columns = draft.columns_of(found.names)[found.places]
        yield from zip(columns.tolist(), found.values.tolist(), strict=True)


def take_rows(tokens: Tokens, draft: Draft, labels: list[str]) -> None:
    if found := tokens.take_entries(_native.read_lp_rows, "number"):
        columns = draft.columns_of(found.names)[found.places]
        draft.add_entries(len(labels) + found.statements, columns, found.values)
        draft.row_bounds += zip(found.sides[::2].tolist(), found.sides[1::2].tolist(), strict=True)
        labels += found.heads


def take_bounds(tokens: Tokens) -> Iterator[tuple[str, int, dict[int, float]]]:
    """Take a run of bounds: each variable, its line, and its lower (-1) and upper (1) bound."""
    for found in tokens.take_all(_BOUND, "number"):
        least, name, way, side = found.groups()
        if side is None:
            sides = {-1: -math.inf, 1: math.inf}
        elif way:
            sides = {1 if way == "<" else -1: float(side)}
        else:
            sides = {-1: float(side), 1: float(side)}
        if least:
            sides[-1] = float(least)
        yield name, tokens.last.line, sides
