"""Points as every reader gives them."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray


class Block(NamedTuple):
    points: NDArray[Any]
    labels: Sequence[Any] = ()  # the columns to carry along: lists, or Arrow's arrays


class Table(NamedTuple):
    shape: tuple[int, ...]  # without the variables' axis
    dtype: Any
    blocks: Callable[[int], Iterator[Block]]  # of at most so many points
    notices: Sequence[str] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)
