"""The product of a cotangent with the Jacobian of a projection."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpuproj._base.public import public
from gpuproj._base.types import AnyArray


@public()
@dataclass(frozen=True, eq=False)
class Gradients:
    """With respect to y and to each bound. All have the batch's leading shape.

    `A`, `entries`, `weights`, `metric` and `penalty` are None unless the call gave them.
    """

    y: AnyArray
    row_lower: AnyArray
    row_upper: AnyArray
    lower: AnyArray
    upper: AnyArray
    A: ClassVar[AnyArray] = None
    entries: ClassVar[AnyArray] = None
    weights: ClassVar[AnyArray] = None
    metric: ClassVar[AnyArray] = None
    penalty: ClassVar[AnyArray] = None


def by_side(force: AnyArray, sides: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A force's part at the lower bounds, in its own memory, and that at the upper ones."""
    is_upper = sides < 0
    if isinstance(force, np.ndarray) and not is_upper.any():  # on a GPU, to look costs a wait
        return force, np.zeros(force.shape, force.dtype)
    upper = force * is_upper
    force -= upper
    return force, upper
