"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import re

OTHER_MARK = {".": ",", ",": "."}

_CURRENCY = (
    r"(?:[A-Z]{0,2}[$\u00a2-\u00a5\u20a0-\u20c0]|kr|z\u0142|K\u010d"
    r"|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|CZK|HUF)"
)
# The accountants' zero is a dash with a currency, or with spaces on both sides.
_DASH = re.compile(rf"\s+-\s+|{_CURRENCY}\s*-|-\s*{_CURRENCY}", re.IGNORECASE)
_WRITTEN = re.compile(
    rf"""(?P<before>[-+(\ ]*+{_CURRENCY}?[-+(\ ]*+)
    (?P<digits>(\d[\d.,'\ ]*(?<!\ )|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)
    (?P<after>[)\ ]*+(%|{_CURRENCY})?[)\ ]*+)""",
    re.IGNORECASE | re.VERBOSE,
)
# A formula, or digits after nothing but signs. Those include 1/3, 5 kg, <0.1 and dates.
_LIKE_A_NUMBER = re.compile(rf"=.|(?:{_CURRENCY}|[^\w#])*\d")
_WORDS_OR_DATE = re.compile(r"[^\W\d]{4}|\d+([-./])\d+\1\d+")
# As R, pandas, databases, SAS and spreadsheets write it.
_MISSING = re.compile(
    r"|n/?a|<na>|null|none|missing|\\N|[.?]|#(n/a|nv|name\?|[a-z/0]+!)|err:\d+", re.IGNORECASE
)
_THOUSAND = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})


def trimmed(cell: str) -> str:
    """Strip a cell's spaces, but not those that make a dash a zero."""
    return " - " if (found := cell.strip()) == "-" and _DASH.fullmatch(cell) else found


def is_number(cell: str) -> bool:
    return bool(_WRITTEN.fullmatch(cell.translate(_PLAIN)) or _DASH.fullmatch(cell))


def is_like_a_number(cell: str, may_be_prose: bool = False) -> bool:
    """Tell whether a cell may be meant as a number. Prose may start with digits: "2026 plan"."""
    if is_number(cell):
        return True
    return bool(_LIKE_A_NUMBER.match(cell)) and not (may_be_prose and _WORDS_OR_DATE.search(cell))


def may_be_thousands(cell: str) -> bool:
    """Tell whether the cell may be grouped in thousands or be a fraction, as 1,234 may."""
    found = _WRITTEN.fullmatch(cell.translate(_PLAIN))
    return bool(found and _THOUSAND.fullmatch(found["digits"]))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def decimal_mark_shown(cell: str) -> str | None:
    """Return the decimal mark that a cell proves, if any."""
    marks = [mark for mark in cell if mark in OTHER_MARK]
    if not marks or not is_number(cell) or may_be_thousands(cell):
        return None
    return OTHER_MARK[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1]


def parse_number(cell: str, mark: str) -> float:
    """Parse a number, with any grouping in threes, or raise ValueError.

    A percent sign divides it by 100, and brackets make it negative. A currency is dropped.
    """
    if _DASH.fullmatch(cell):
        return 0.0
    if not (found := _WRITTEN.fullmatch(cell.translate(_PLAIN))):
        raise ValueError(cell)
    signs = re.sub(r"[^-+()]", "", found["before"]) + re.sub(r"[^)]", "", found["after"])
    whole, point, rest = found["digits"].partition(mark)
    if re.fullmatch(rf"[1-9]\d{{0,2}}([{OTHER_MARK[mark]}' ]\d{{3}})+", whole):
        whole = re.sub(r"[.,' ]", "", whole)
    if signs not in ("", "+", "-", "()") or "." in whole + rest:
        raise ValueError(cell)
    value = float(text := whole + "." * len(point) + rest)
    if "%" in found["after"]:  # a division would round twice
        value = float(f"{text}e-2") if text.replace(".", "").isdigit() else value / 100
    return -value if signs in ("-", "()") else value
