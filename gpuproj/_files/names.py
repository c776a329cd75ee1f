"""Variables' names in a header: matched to the model's, and kept as text for spreadsheets."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from gpuproj._files.numbers import is_number

# What a spreadsheet leaves alone: it starts with a letter, and is no date and no truth value.
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_STAYS_TEXT = re.compile(rf"(?!(true|false)$|({_MONTHS})[a-z]*[-/ .]?\d)[^\W\d]", re.IGNORECASE)
_UNIT = re.compile(r"\s+[(\[][^()\[\]]*[)\]]$")
_LABELS = re.compile(
    r"|#|(.*[ _])?id|index|idx|key|no\.?|nr\.?|row|name|label|date|unnamed: 0", re.I
)
MOST_COMPARED = 200  # names, for their spelling


def as_kept_cell(value: object) -> object:
    """Escape text that starts like a formula, which a spreadsheet would run."""
    is_formula = isinstance(value, str) and re.match(r"\s*[-+=@]", value) and not is_number(value)
    return f"'{value}" if is_formula else value


def as_text_cell(name: str) -> str:
    return name if _STAYS_TEXT.match(name) else f"'{name}"


def match_columns(header: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Find the column of each name, or return None if the header mentions none of them."""
    header = [unicodedata.normalize("NFC", cell) for cell in header]
    wanted = [unicodedata.normalize("NFC", name) for name in names]
    known = set(wanted)
    header = [cell if cell in known else cell.removeprefix("'") for cell in header]
    if not known <= set(header) and len({name.casefold() for name in wanted}) == len(wanted):
        header, wanted = ([text.casefold() for text in texts] for texts in (header, wanted))
    if not set(wanted) <= set(header):
        plain = [list(map(_plain, texts)) for texts in (header, wanted)]
        if len(set(plain[1]) & set(plain[0]) - {""}) == len(wanted):
            header, wanted = plain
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


def names_all(header: Sequence[str], names: Sequence[str]) -> bool:
    try:
        return (
            len(header) >= len(names)
            and match_columns(list(dict.fromkeys(header)), names) is not None
        )
    except ValueError:
        return False


def names_any(header: Sequence[str], names: Sequence[str]) -> bool:
    try:
        return match_columns(header, names) is not None
    except ValueError:
        return True


def _plain(name: str) -> str:
    """Strip a name of spaces, of underscores and of a unit in brackets at its end."""
    return re.sub(r"[\s_]", "", _UNIT.sub("", name)).casefold()


def require_no_near_names(header: Sequence[str], names: Sequence[str]) -> None:
    """Refuse a header that is to be taken in order, if a cell suggests another variable."""
    plain = list(map(_plain, names))
    places = {name: k for k, name in enumerate(plain)}
    for cell, own in zip(header, plain, strict=False):
        words = [_plain(cell), *re.findall(r"[^\W_]+", cell.casefold())]
        near = [word for word in words if word in places]
        if not near and len(names) <= MOST_COMPARED:
            near = difflib.get_close_matches(words[0], plain, len(names), 0.82)
        if near and own not in near:
            raise ValueError(
                f"{cell!r} nearly names the variable {names[places[near[0]]]!r}, but stands in "
                "another's place"
            )


def choose_columns(
    header: Sequence[str], n: int, names: Sequence[str] | None, keep: Sequence[str], in_order: bool
) -> tuple[list[int], list[int], list[str]]:
    """Choose the columns for the n variables and those to `keep`, with notices on the rest."""
    texts = [cell if cell in keep else cell.removeprefix("'") for cell in header]
    for name in keep:
        if texts.count(name) != 1:
            raise ValueError(f"--keep needs one column {name!r}, but there are {texts.count(name)}")
    kept = [texts.index(name) for name in keep]
    others = [k for k in range(len(header)) if k not in kept]
    while len(others) > n and not header[others[0]]:
        del others[0]  # pandas' index, or a margin
    cells = [header[k] for k in others]
    try:
        columns = match_columns(header, names) if names else None
    except ValueError:
        if not in_order and cells != list(map(str, range(n))):
            raise
        columns = None
    if columns is not None:
        if both := set(columns) & set(kept):
            raise ValueError(f"--keep gives {header[both.pop()]!r}, which is a variable")
        unused = [repr(header[k]) for k in sorted(set(others) - set(columns)) if header[k]]
        notice = f"not variables, so ignored (--keep carries them along): {', '.join(unused[:5])}"
        return columns, kept, [notice] * bool(unused)
    if len(others) != n:
        raise ValueError(
            f"it has {len(others)} columns for the model's {n} variables, and names none of those. "
            "Name them, or set the other columns apart with --keep"
        )
    if not in_order:
        try:
            require_no_near_names(cells, names or ())
            if n > 1 and _LABELS.fullmatch(cells[0]):
                raise ValueError(f"the column {cells[0]!r} seems to hold labels, and no variable")
        except ValueError as error:
            raise ValueError(f"{error}. Name the variables, or pass --in-order") from None
    notice = "the header names none of the model's variables, so the columns are taken in order"
    return others, kept, [notice] * bool(names and not in_order)
