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
    # In a round of `linprog`, entries far beyond their bounds are no masks. The blur of its distant
    # y, and a narrow miss of the certificate, are left to the next round.
    is_lp_round: bool = False
    aim: float = FIRST_AIM  # the share of `tol` that the kernels go for
    is_last: bool = False  # so that nothing need be kept for a later call
    # For each chunk with an empty set: by what share of its rows' sizes, at the least.
    shortfalls: list[float] = field(default_factory=list)
