"""The product of a cotangent with the Jacobian of a projection."""

from dataclasses import dataclass
from typing import ClassVar

from gpuproj._base.public import public
from gpuproj._base.types import AnyArray


@public()
@dataclass(frozen=True, eq=False)
class Gradients:
    """The gradients with respect to y and to each bound, in the batch's leading shape.

    `A`, `entries`, `weights`, `metric`, `penalty` and `cost` are None unless the call gave them.
    For a `LowRank`, `metric` is one too.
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
    cost: ClassVar[AnyArray] = None
