"""A metric that is a diagonal plus a matrix of low rank."""

from dataclasses import dataclass

import numpy as np

from gpuproj._base.arrays import real_array
from gpuproj._base.public import public
from gpuproj._base.types import AnyArray


@public()
@dataclass(frozen=True, eq=False)
class LowRank:
    """The metric ``diag(diagonal) + factor @ factor.T``, which is never formed.

    Attributes
    ----------
    diagonal
        Shape (..., n), or a scalar. It may have zeros.
    factor
        Shape (..., n, k).
    """

    diagonal: AnyArray
    factor: AnyArray

    def __post_init__(self) -> None:
        if self.diagonal is None or self.factor is None:
            raise TypeError("LowRank needs a diagonal and a factor. The diagonal may be 0")


def is_shared(metric: LowRank) -> bool:
    """Tell whether one metric serves all points."""
    return np.ndim(metric.diagonal) <= 1 and np.ndim(metric.factor) <= 2


def require_shapes(diagonal: tuple[int, ...], factor: tuple[int, ...], n: int) -> None:
    if len(factor) < 2 or factor[-2] != n:
        raise ValueError(f"factor must have shape (..., {n}, k), but its shape is {tuple(factor)}")
    if tuple(diagonal[-1:]) not in ((), (1,), (n,)):
        raise ValueError(f"diagonal must have shape (..., {n}), but its shape is {tuple(diagonal)}")


def checked(metric: LowRank, n: int | None) -> LowRank:
    """Make a float64 copy of a metric that all points share, or raise for what is wrong with it."""
    diagonal, factor = (np.array(real_array(*each), float) for each in vars(metric).items())
    if not is_shared(LowRank(diagonal, factor)):
        raise ValueError("a projector's LowRank serves all points. Give this one in the call")
    require_shapes(diagonal.shape, factor.shape, n := n or len(np.atleast_1d(factor)))
    diagonal = np.broadcast_to(diagonal, n).copy()
    if len(wrong := np.flatnonzero(~np.isfinite(diagonal) | (diagonal < 0))):
        j = wrong[0]
        raise ValueError(f"diagonal[{j}] is {diagonal[j]}; it must be finite, and at least 0")
    if len(places := np.argwhere(~np.isfinite(factor))):
        j, k = places[0]
        raise ValueError(f"factor[{j}, {k}] is {factor[j, k]}; it must be finite")
    return LowRank(diagonal, factor)
