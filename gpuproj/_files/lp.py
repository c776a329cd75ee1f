"""LP files, as CPLEX, Gurobi, GLPK, HiGHS and PuLP write them. docs/files.md gives the rules."""

import math
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from gpuproj._files import lp_bulk
from gpuproj._files.draft import Draft, LineError
from gpuproj._files.lp_tokens import Token, Tokens

_SPELLINGS = {
    "min": "min, minimize, minimise, minimum",
    "max": "max, maximize, maximise, maximum",
    "rows": "subject to, such that, st, s.t., st., lazy constraints",
    "bounds": "bounds, bound",
    "integers": "general, generals, gen, integer, integers",
    "binaries": "binary, binaries, bin",
    "semis": "semi - continuous, semi, semis",
    "unsupported": "sos, user cuts, general constraints, pwlobj",
    "end": "end",
}
_KEYWORDS = {
    tuple(words.split()): kind for kind, text in _SPELLINGS.items() for words in text.split(", ")
}
_OPENING_WORDS = {words[0] for words in _KEYWORDS}
_LISTS = ("integers", "binaries", "semis")
_FRACTION = re.compile(r"(.+)/[\d.]+")
_TYPOGRAPHY = re.compile("^[(%]|[\u2212\u2013\u00d7\u00b7\u00f7\u00b2]")


class Sum(NamedTuple):
    terms: dict[int, float]
    constant: float


def parse_lp(lines: Iterable[str]) -> Draft:
    return _Parser(Tokens(lines)).parse()


def _direction(comparison: Token) -> int:
    """Return +1 if the right side is the larger, -1 if the left is, and 0 for an equality."""
    return ("<" in comparison.text) - (">" in comparison.text)


def _narrow(sides: dict[int, float], direction: int, value: float, line: int) -> None:
    """Record `something <direction> value` in `sides`, where -1 is the lower and +1 the upper."""
    for side in (direction,) if direction else (-1, 1):
        if side in sides:
            raise LineError(line, "its two comparisons must both be <= or both be >=")
        sides[side] = value


class _Parser:
    def __init__(self, tokens: Tokens) -> None:
        self._tokens, self._draft, self._section = tokens, Draft(), ""
        # These wait, since they order new variables by section and not by their place in the file.
        self._bounds: list[tuple[str, int, dict[int, float]]] = []
        self._lists: dict[str, list[Token]] = {name: [] for name in _LISTS}
        self._labels: list[str] = []

    def parse(self) -> Draft:
        tokens, readers = self._tokens, dict[str, Callable[[], None]]()
        readers |= {"rows": self._read_row, "bounds": self._read_bound}
        readers |= dict.fromkeys(_LISTS, self._read_listed)
        while self._section != "end":
            if self._section == "rows":
                lp_bulk.take_rows(tokens, self._draft, self._labels)
            elif self._section == "bounds":
                self._bounds.extend(lp_bulk.take_bounds(tokens))
            if keyword := self._keyword():
                self._open(*keyword)
            elif self._section in readers:
                readers[self._section]()
            elif self._section == "unsupported" and tokens.peek().text:
                cause = "special ordered sets, cuts and logical constraints are not read"
                raise LineError(tokens.peek().line, cause)
            else:
                raise tokens.unexpected(
                    "a sign or Subject To" if self._section else "Minimize or Maximize"
                )
        if tokens.peek().text:
            raise tokens.unexpected("nothing, after End,")
        self._finish()
        return self._draft

    def _keyword(self) -> tuple[str, int] | None:
        """Return the section that opens here, and its word count. A variable may share its name."""
        tokens, word = self._tokens, self._tokens.peek()
        if word.kind != "name" or word.text.lower() not in _OPENING_WORDS:
            return None
        words = tuple(tokens.peek(k).text.lower() for k in range(3))
        for count in (3, 2):
            if words[:count] in _KEYWORDS:
                return _KEYWORDS[words[:count]], count
        kind, following, last = _KEYWORDS.get(words[:1]), tokens.peek(1), tokens.last
        if (
            not kind
            or following.kind == "comparison"
            or (self._section, words[1]) == ("bounds", "free")
        ):
            return None
        if kind in ("min", "max", "rows"):
            is_due = self._section in (("", "min", "max") if kind == "rows" else ("",))
            is_first_term = (
                kind == "rows"
                and last.kind == "label"
                and last.line == word.line == following.line
                and following.kind == "sign"
            )
            return (kind, 1) if is_due and not is_first_term else None
        if following.kind == "end of file":
            return kind, 1
        if last.kind == "label" and last.line == word.line:
            return None
        if following.line == word.line and following.kind == "sign":
            return (kind, 1) if kind == "bounds" and word.text not in self._draft.columns else None
        if word.text in self._draft.columns and (
            self._section in _LISTS or following.kind == "sign"
        ):
            if word.is_at_margin:
                raise LineError(
                    word.line, f"{word.text!r} may be the variable or open a section; rename it"
                )
            return None
        return kind, 1

    def _open(self, section: str, words: int) -> None:
        for _ in range(words):
            self._tokens.take()
        self._section = section
        if section in ("min", "max"):
            self._label()
            objective = self._sum(is_objective=True)
            self._draft.cost, self._draft.offset = objective
            self._draft.maximizes = section == "max"

    def _label(self) -> str:
        return self._tokens.take().text if self._tokens.peek().kind == "label" else ""

    def _sign(self) -> float | None:
        sign = None
        while self._tokens.peek().kind == "sign":
            sign = (sign or 1.0) * (-1 if self._tokens.take().text == "-" else 1)
        return sign

    def _number(self) -> float:
        return (self._sign() or 1) * float(self._tokens.expect("number", "a number").text)

    def _sum(self, is_objective: bool = False, is_right_side: bool = False) -> Sum:
        """Parse terms with signs between them, or none. A right side ends with its line."""
        tokens, terms, constant, is_first = self._tokens, dict[int, float](), 0.0, True
        while is_first or not (is_right_side and self._starts_anew(tokens.peek())):
            if not (is_right_side or is_first):
                for column, value in lp_bulk.take_terms(tokens, self._draft):
                    terms[column] = terms.get(column, 0) + value
            if not (sign := self._sign()) and not (
                is_first
                and not self._keyword()
                and (tokens.peek().kind in ("number", "name") or tokens.peek().text == "[")
            ):
                break
            value, is_first = sign or 1.0, False
            if tokens.peek().text == "[":
                self._read_quadratic(is_objective)
                continue
            if tokens.peek().kind == "number":
                value *= float(tokens.take().text)
                if tokens.peek().text == "*":
                    tokens.take()
                elif tokens.peek().kind != "name" or self._ends_after_constant(is_right_side):
                    constant += value
                    continue
            name = tokens.expect("name", "a number or a variable")
            if math.isinf(value):
                raise LineError(name.line, f"the coefficient of {name.text!r} is infinite")
            column = self._draft.column(name.text)
            terms[column] = terms.get(column, 0) + value
        return Sum(terms, constant)

    def _starts_anew(self, token: Token) -> bool:
        return token.line > self._tokens.last.line or token.follows_semicolon

    def _ends_after_constant(self, is_right_side: bool) -> bool:
        """Tell whether the name after a number is not that number's variable."""
        if is_right_side and self._starts_anew(self._tokens.peek()):
            return True
        keyword, is_on_new_line = self._keyword(), self._tokens.peek().line > self._tokens.last.line
        return bool(keyword and (is_on_new_line or keyword[1] > 1))

    def _read_quadratic(self, is_objective: bool) -> None:
        tokens = self._tokens
        if not is_objective:
            raise LineError(tokens.peek().line, "a quadratic constraint does not make a polyhedron")
        while tokens.take().text != "]":
            if tokens.peek().kind == "name":
                self._draft.column(tokens.peek().text)
                self._draft.is_quadratic = True
            elif tokens.peek().kind not in ("number", "sign", "other"):
                raise tokens.unexpected("a quadratic term or ]")
        if tokens.peek().text == "/":
            tokens.take()
            self._number()

    def _read_row(self) -> None:
        tokens, draft, sides = self._tokens, self._draft, dict[int, float]()
        line, shares_a_line = (
            tokens.peek().line,
            tokens.peek().line == tokens.last.line and tokens.last.kind == "number",
        )
        label, before = self._label(), tokens.last
        row = self._sum()
        is_empty = tokens.last is before
        comparison = tokens.expect("comparison", "a sign or a comparison")
        if not row.terms and not is_empty and not self._is_lone_number():
            outer, row = row.constant, self._sum()
            _narrow(sides, -_direction(comparison), outer - row.constant, line)
            if not row.terms:
                raise tokens.unexpected("a variable")
            comparison = tokens.take() if tokens.peek().kind == "comparison" else Token("", "", 0)
        if comparison.text and not sides and self._is_sum_ahead():
            right = self._sum(is_right_side=True)
            for column, value in right.terms.items():
                row.terms[column] = row.terms.get(column, 0) - value
            _narrow(sides, _direction(comparison), right.constant - row.constant, line)
            if (following := tokens.peek()).kind == "sign" and not following.follows_semicolon:
                cause = "it may go on the last row's right side, or start a row; give it a label"
                raise LineError(following.line, cause)
        elif comparison.text:
            if tokens.peek().kind == "name":
                raise tokens.unexpected("a number")
            _narrow(sides, _direction(comparison), self._number() - row.constant, line)
        if tokens.peek().text == "->":
            raise LineError(line, "an indicator constraint does not make a polyhedron")
        if shares_a_line and not label and tokens.last.line > line:
            raise LineError(line, "terms follow the right-hand side, which must be one number")
        for column, value in row.terms.items():
            draft.add_entry(len(self._labels), column, value)
        draft.row_bounds.append((sides.get(-1, -math.inf), sides.get(1, math.inf)))
        self._labels.append(label)

    def _is_sum_ahead(self) -> bool:
        """Tell whether the rest of the line is a right side with more than a number."""
        tokens, kinds = self._tokens, list[str]()
        line = tokens.peek().line
        while (token := tokens.peek(len(kinds))).line == line and token.kind != "end of file":
            if kinds and (token.kind == "label" or token.follows_semicolon):
                break
            is_word = token.kind == "name" and token.text not in self._draft.columns
            if token.kind == "comparison" or (is_word and token.text.lower() in _OPENING_WORDS):
                return False
            kinds.append(token.kind)
        return "name" in kinds or kinds.count("number") > 1

    def _is_lone_number(self) -> bool:
        """Tell whether the right side is a number that ends its line, as in a row with no terms."""
        skip = self._tokens.peek().kind == "sign"
        number, following = self._tokens.peek(skip), self._tokens.peek(skip + 1)
        return number.kind == "number" and following.line > number.line

    def _read_bound(self) -> None:
        tokens, sides = self._tokens, dict[int, float]()
        if tokens.peek().kind != "name":
            value, comparison = self._number(), tokens.expect("comparison", "a comparison")
            _narrow(sides, -_direction(comparison), value, comparison.line)
        name = tokens.expect("name", "a variable")
        if not sides and tokens.peek().text.lower() == "free":
            tokens.take()
            sides = {-1: -math.inf, 1: math.inf}
        elif not sides or tokens.peek().kind == "comparison":
            comparison = tokens.expect("comparison", "a comparison or free")
            _narrow(sides, _direction(comparison), self._number(), name.line)
        self._bounds.append((name.text, name.line, sides))

    def _read_listed(self) -> None:
        self._lists[self._section].append(self._tokens.expect("name", "a variable"))

    def _finish(self) -> None:
        draft, used = self._draft, len(self._draft.columns)
        for variable, line, sides in self._bounds:
            draft.bound_lines[column := draft.column(variable)] = line
            for side, value in sides.items():
                (draft.lower if side < 0 else draft.upper)[column] = value
        for section, names in self._lists.items():
            for name in names:
                column = draft.column(name.text)
                (draft.may_be_zero if section == "semis" else draft.integers).add(column)
                if section == "binaries":
                    draft.lower[column] = max(draft.lower.get(column, 0), 0)
                    draft.upper[column] = min(draft.upper.get(column, 1), 1)
        self._refuse_arithmetic_in_names()
        if unused := list(draft.columns)[used:]:
            listed = ", ".join(map(repr, unused[:5]))
            draft.notices.append(
                f"in no row and not in the objective, so check the spelling: {listed}"
            )
        taken = set(self._labels)
        for k, label in enumerate(self._labels):
            spare = f"R{k}"
            while spare in taken:
                spare += "_"
            draft.row_names.append(label or spare)

    def _refuse_arithmetic_in_names(self) -> None:
        """Refuse 2 (x + y) and x/2, which the format would read as names of new variables."""
        draft = self._draft
        uses = np.bincount(np.array(draft.entry_columns), minlength=len(draft.columns))
        for name, column in draft.columns.items():
            if name.isidentifier() or column in draft.bound_lines or column in draft.integers:
                continue
            fraction = _FRACTION.fullmatch(name)
            is_lone = uses[column] + (column in draft.cost) == 1
            if (
                name.count("(") != name.count(")")
                or _TYPOGRAPHY.search(name)
                or (fraction and (fraction[1] in draft.columns or is_lone))
            ):
                raise LineError(
                    self._tokens.line_of(name),
                    f"{name!r} would be the name of a variable. Multiply the terms out, as in "
                    "0.5 x + 0.5 y. If it is a name, give it a line under Bounds",
                )
