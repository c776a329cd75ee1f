"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import re

OTHER_MARK = {".": ",", ",": "."}

_LIKE_A_NUMBER = re.compile(r"[-+]?((\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I)
# As R, pandas, databases, SAS and spreadsheets write it.
_MISSING = re.compile(r"|n/?a|<na>|null|none|missing|\\N|[.?]|#(n/a|nv|name\?|[a-z/0]+!)", re.I)
_THOUSAND = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})


def is_number(cell: str) -> bool:
    return bool(_LIKE_A_NUMBER.fullmatch(cell.translate(_PLAIN)))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def decimal_mark_shown(cell: str) -> str | None:
    """The decimal mark that a cell proves. 1,234 proves none: it could be a thousand and more."""
    cell = cell.translate(_PLAIN)
    marks = [mark for mark in cell if mark in OTHER_MARK]
    if not marks or not is_number(cell) or _THOUSAND.fullmatch(cell):
        return None
    return OTHER_MARK[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1]


def parse_number(cell: str, mark: str) -> float:
    """Raises ValueError unless the cell is a number, with any grouping in threes."""
    whole, point, rest = cell.translate(_PLAIN).partition(mark)
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{OTHER_MARK[mark]}' ]\d{{3}})+", whole):
        whole = re.sub(r"[.,' ]", "", whole)
    if "_" in cell or "." in whole + rest:
        raise ValueError(cell)
    return float(whole + "." * len(point) + rest)
