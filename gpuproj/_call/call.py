"""What all stages of one call share, on either device."""

from dataclasses import dataclass, field

from gpuproj import _native
from gpuproj._call.stats import Timeline

# The kernels aim below `tol`, since the certificate sums in another order and on other data.
FIRST_AIM = 0.25


@dataclass
class Call:
    tol: float
    stop: _native.Stop
    timeline: Timeline
    # The share of |y| that floors the error's denominator. Less than 1 makes the error stricter.
    floor_share: float = 1.0
    counts_blur: bool = True  # False for a caller that has a certificate of its own
    # False for a caller that moves y and tries again itself: no mask is cut, no miss retried.
    adapts: bool = True
    most_steps: float = float("inf")  # of the finisher on one point, for such a caller
    aim: float = FIRST_AIM  # the share of `tol` that the kernels go for
    has_only_equalities: bool = False  # so that it is the linear system of a derivative
    is_last: bool = False  # so that nothing need be kept for a later call
    # For each chunk with an empty set: by what share of its rows' sizes, at the least.
    shortfalls: list[float] = field(default_factory=list)
