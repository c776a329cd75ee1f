"""Tables that have a point in each column."""

import csv
import io
import itertools
from collections.abc import Sequence

from gpuproj._files.csv_layout import Blocks
from gpuproj._files.csv_rows import Row, Rows
from gpuproj._files.names import names_all, names_any
from gpuproj._files.numbers import is_like_a_number, is_number


def turned_text(
    blocks: Blocks, delimiter: str, opening: list[Row], n: int, names: Sequence[str]
) -> str | None:
    """Transpose the text if its first column names the variables, or is its only one."""
    filled = [row.cells for row in opening if row.cells and not row.is_comment]
    if n == 1 or not filled or any(names_all(cells, names) for cells in filled if names):
        return None
    margin = min(next(k for k, cell in enumerate(cells) if cell) for cells in filled)
    labels = [
        cells[margin] for cells in filled[: n + 20] if any(map(is_number, cells[margin + 1 :]))
    ]
    is_labelled = names_any([label for label in labels if not is_number(label)], names)
    if not is_labelled and max(map(len, filled)) > margin + 1:
        return None
    everything = (row.cells[margin:] for row in Rows(blocks(), delimiter) if not row.is_comment)
    rows = list(itertools.islice(filter(None, everything), None if is_labelled else n + 3))
    if is_labelled:
        rows = [cells for cells in rows if len(cells) > 1 or names_any(cells, names)]
    else:
        # pandas calls a lone column 0.
        has_header = not is_like_a_number(rows[0][0]) or (rows[0] == ["0"] and len(rows) > n)
        rows = rows[has_header:]
        if len(rows) != n or max(map(len, rows)) > 1:
            return None
    writer = csv.writer(
        text := io.StringIO(), delimiter=delimiter, lineterminator="\n", quoting=csv.QUOTE_ALL
    )
    writer.writerows(itertools.zip_longest(*rows, fillvalue=""))
    return text.getvalue()
