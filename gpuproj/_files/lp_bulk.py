"""The rows and bounds of an LP file as programs write them, which are read without tokens."""

import math
import re
from collections.abc import Iterator

from gpuproj._files.draft import Draft
from gpuproj._files.lp_tokens import INFINITY, NUMBER, PLAIN_NAME, Tokens

_TERM = rf"(?:(?>{NUMBER})\s++)?+{PLAIN_NAME}"
_VALUE = rf"[-+]?(?:(?>{NUMBER})|{INFINITY})"
_LINE_END = r"(?=[^\S\n]*\n)"
_PARTS = re.compile(rf"\s*+([-+]?)\s*+(?:((?>{NUMBER}))\s++)?+({PLAIN_NAME})")
# A sign must follow, or the last name might be a label or open a section.
_RUN = re.compile(rf"(?:\s*+[-+]\s*+{_TERM}(?=[^\S\n]*+\n?[^\S\n]*+[-+]))+")
_ROW = re.compile(
    rf"\s*+([^\s:;<>=+]{{1,255}}+):(\s*+[-+]?\s*+{_TERM}(?:\s*+[-+]\s*+{_TERM})*+)"
    rf"\s*+([<>]?)=\s*+({_VALUE}){_LINE_END}"
)
_BOUND = re.compile(
    rf"\s*?\n\s*+(?:({_VALUE}) <= (?={PLAIN_NAME} <=))?+({PLAIN_NAME}) "
    rf"(?:([<>]?)= ({_VALUE})|[Ff]ree){_LINE_END}"
)


def _terms(text: str, draft: Draft) -> tuple[list[int], list[float]]:
    parts, columns = _PARTS.findall(text), draft.columns
    places = [columns.setdefault(name, len(columns)) for _, _, name in parts]
    return places, [float(sign + (number or "1")) for sign, number, _ in parts]


def take_terms(tokens: Tokens, draft: Draft) -> Iterator[tuple[int, float]]:
    for found in tokens.take_all(_RUN, "name"):
        yield from zip(*_terms(found[0], draft), strict=True)


def take_rows(tokens: Tokens, draft: Draft, labels: list[str]) -> None:
    for found in tokens.take_all(_ROW, "number"):
        label, terms, way, side = found.groups()
        columns, values = _terms(terms, draft)
        draft.entry_rows.extend([len(labels)] * len(columns))
        draft.entry_columns.extend(columns)
        draft.entry_values.extend(values)
        value = float(side)
        draft.row_bounds.append(
            (-math.inf if way == "<" else value, math.inf if way == ">" else value)
        )
        labels.append(label)


def take_bounds(tokens: Tokens) -> Iterator[tuple[str, int, dict[int, float]]]:
    """Each variable, its line, and its lower bound under -1 and its upper under 1."""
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
