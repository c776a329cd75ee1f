"""Variables' names in a header: matched to the model's, and kept as text for spreadsheets."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

# What a spreadsheet leaves alone: it starts with a letter, and is no date and no truth value.
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_STAYS_TEXT = re.compile(rf"(?!(true|false)$|({_MONTHS})[a-z]*[-/ .]?\d)[^\W\d]", re.IGNORECASE)


def as_text_cell(name: str) -> str:
    return name if _STAYS_TEXT.match(name) else f"'{name}"


def match_columns(header: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """The column of each name, or None where the header mentions none of them."""
    header = [unicodedata.normalize("NFC", cell) for cell in header]
    wanted = [unicodedata.normalize("NFC", name) for name in names]
    known = set(wanted)
    header = [cell if cell in known else cell.removeprefix("'") for cell in header]
    if not known <= set(header) and len({name.casefold() for name in wanted}) == len(wanted):
        header, wanted = ([text.casefold() for text in texts] for texts in (header, wanted))
    counts = Counter(header)
    missing = [name for name, key in zip(names, wanted, strict=True) if key not in counts]
    if len(missing) == len(names):
        return None
    if missing:
        more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
        listed = ", ".join(map(repr, missing[:3]))
        raise ValueError(f"the header names some of the model's variables, but not {listed}{more}")
    if repeated := [name for name, key in zip(names, wanted, strict=True) if counts[key] > 1]:
        raise ValueError(f"the header names {repeated[0]!r} more than once")
    places = {cell: k for k, cell in enumerate(header)}
    return [places[key] for key in wanted]


def names_any(header: Sequence[str], names: Sequence[str]) -> bool:
    try:
        return match_columns(header, names) is not None
    except ValueError:
        return True


def choose_columns(
    header: Sequence[str], n: int, names: Sequence[str] | None, keep: Sequence[str]
) -> tuple[list[int], list[int], list[str]]:
    """A table's columns for the n variables, those to `keep`, and notices on the rest."""
    for name in keep:
        if header.count(name) != 1:
            raise ValueError(
                f"--keep needs one column {name!r}, but there are {header.count(name)}"
            )
    kept = [header.index(name) for name in keep]
    others = [k for k in range(len(header)) if k not in kept]
    if len(others) == n + 1 and not header[others[0]]:
        del others[0]  # pandas' index
    try:
        columns = match_columns(header, names) if names else None
    except ValueError:
        if [header[k] for k in others] != list(map(str, range(n))):
            raise
        columns = None
    if columns is not None:
        if both := set(columns) & set(kept):
            raise ValueError(f"--keep gives {header[both.pop()]!r}, which is a variable")
        unused = [repr(header[k]) for k in sorted(set(others) - set(columns)) if header[k]]
        notice = f"not variables, so ignored (--keep carries them along): {', '.join(unused[:5])}"
        return columns, kept, [notice] * bool(unused)
    if len(others) == n:
        notice = "the header names none of the model's variables, so the columns are taken in order"
        return others, kept, [notice] * bool(names)
    if kept:
        raise ValueError(f"there are {len(others)} other columns, for {n} variables")
    return list(range(n)), kept, []
