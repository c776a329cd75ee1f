"""Points as every reader gives them."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray


class Options(NamedTuple):
    """The options that settle what a table itself leaves open."""

    decimal: str | None = None
    has_header: bool | None = None
    keep: Sequence[str] = ()
    delimiter: str | None = None
    in_order: bool = False  # whatever a header that does not name the variables may suggest
    skipped: Sequence[range] = ()  # lines


class Block(NamedTuple):
    points: NDArray[Any]
    labels: Sequence[Any] = ()  # the columns to carry along: lists, or Arrow's arrays


def as_lists(labels: Sequence[Any]) -> list[list[Any]]:
    return [each if isinstance(each, list) else each.to_pylist() for each in labels]


class Table(NamedTuple):
    shape: tuple[int, ...]  # without the variables' axis
    dtype: Any
    blocks: Callable[[int], Iterator[Block]]  # of at most so many points
    notices: Sequence[str] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)
