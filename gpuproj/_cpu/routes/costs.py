"""The cost model of the general route. Every fitted number of its choice of method is here.

Work is counted, never timed, so that choices repeat. A unit is about one sparse multiply-add.
"""

import math
from typing import NamedTuple

from gpuproj import _native


class Sizes(NamedTuple):
    """What the work of a step grows with."""

    fixed: float = 0
    rows: float = 0
    columns: float = 0
    entries: float = 0  # of A
    products: float = 0  # the multiply-adds that form A A'
    fill: float = 0  # the entries of the factor
    flops: float = 0  # of one factorization

    def times(self, prices: "Sizes") -> float:
        return sum(size * price for size, price in zip(self, prices, strict=True))


# Prices. `python -m bench costs` prints each stage's nanoseconds for a unit: they fit where all
# stages take about the same. These are for one step of a whole wide tile.
SPARSA_STEP = Sizes(fixed=400, rows=12, columns=4, entries=1.2)
GRADIENT_STEP = Sizes(fixed=400, rows=20, columns=6, entries=2)  # conjugate, for derivatives
CONDENSED_ROUND = Sizes(rows=30, columns=30, entries=5, fill=3)
NEWTON_STEP = Sizes(fixed=1000, rows=50, columns=50, entries=4, products=1.5, fill=5, flops=0.38)
INTERIOR_STEP = Sizes(fixed=1000, rows=75, columns=75, entries=7, products=1.5, fill=8, flops=0.38)
# For one point alone, with a factor of dense blocks.
SUPERNODAL_STEP = Sizes(
    fixed=1000, rows=40, columns=30, entries=5, products=1.2, fill=5, flops=0.035
)
# For one point in the finisher, before any has been seen. After that it counts its own work.
FINISHER_GUESS = Sizes(fixed=1000, rows=160, columns=160, entries=40, fill=40, flops=0.25)
CACHE_BYTES = 4e6  # a tile's factor that is larger waits for memory, and a flop costs double
PRECISE_FLOP = 8  # in a factor of twice the digits
LONE_INTERIOR_SHARE = 0.33  # of a wide tile's work, for the interior method on one point
HAS_LONE_PANELS = True  # bench/ clears this, to measure what they gain
TRIAL_OVERHEAD = 2e5  # of one more method: its set-up, and Python

# Steps to expect. The same benchmark prints those that the stages take.
NEWTON_STEPS, INTERIOR_STEPS = 8, 16
NEWTON_EXTRA_STEPS = 2  # beyond those that the finisher takes
# Of the interior method's work. From cold, the finisher is either done at once or far slower.
COLD_PATIENCE = 0.08

# The pilot's size. `python -m bench scaling` fits these: a longer pilot delays the other threads.
PILOT_WORK = 3e7
PILOT_TILES, MOST_PILOT_TILES = 4, 32
POINTS_A_FINISHER_TRIAL = 20
FEWEST_POINTS_FOR_A_MEAN = 5

# A trial of the condensed method may waste the work of a share of the points to come, or so many.
TRIAL_SHARE, SECOND_TRIAL_SHARE, MOST_PATIENCE, CONDENSED_TRIAL_TILES = 0.2, 0.04, 30, 2
CLEAR_SHARE = 0.7  # of what the others should cost: below it, they get no trial
LATER_GROWTH = 1.3  # of its work, as more constraints turn out to be contested
STALE_GROWTH = 1.5  # of a work a point, that calls for a second look
PILOTS_A_RETRIAL = 8

# The active set method for small polyhedra needs no set-up. `python -m bench matrices` and
# `rivals` have cases on both sides of these.
SMALL_ALWAYS, SMALL_WITH_OWN_MATRICES = 1.5e5, 2e6  # a tile's work, up to which no route beats it
SMALL_FOR_LONE_POINTS = 4e4  # the same, where calls bring a point or two
ROUTE_SET_UP = 8e6  # with its pilot, and Python
# It takes a step for each equality of each point, where a route handles them once for all. So its
# work counts this many times more where every variable has one. More would fit plain points, but
# masks cost a route more than they cost this method.
EQUALITY_HANDICAP = 4
MOST_SMALL_VARIABLES = 128
SHORT_ROW, MOST_TILE_VARIABLES = 24, 2000  # for disjoint rows to run a point to a lane


def small_tile_work(m: int, n: int, entries: int) -> int:
    return (n + 4) * (entries + 12 * (m + n) + 2 * n * n)


def most_small_points(
    m: int, n: int, entries: int, shared_equalities: int, has_own_matrices: bool
) -> float:
    """The largest batch that the method for small polyhedra should take."""
    if n > MOST_SMALL_VARIABLES:
        return 0
    tile = small_tile_work(m, n, entries)
    handicap = 1 + EQUALITY_HANDICAP * min(shared_equalities / max(n, 1), 1)
    if tile * handicap <= (
        SMALL_WITH_OWN_MATRICES if has_own_matrices and 4 * entries > m * n else SMALL_ALWAYS
    ):
        return math.inf
    return 8 * (ROUTE_SET_UP // (2 * tile * handicap))


class Costs:
    """The prices, for one polyhedron."""

    def __init__(self, sizes: Sizes, lanes: int, fits_lanes: bool) -> None:
        self.lanes, self._fits_lanes = lanes, fits_lanes
        self.sparsa_step = sizes.times(SPARSA_STEP)
        self.gradient_step = sizes.times(GRADIENT_STEP)
        self.condensed_round = sizes.times(CONDENSED_ROUND)
        self.newton_step = sizes.times(NEWTON_STEP)
        self.interior_step = sizes.times(INTERIOR_STEP)
        if sizes.fill * 8 * lanes > CACHE_BYTES:
            self.interior_step += sizes.flops * INTERIOR_STEP.flops
        self.precise_step = self.interior_step + PRECISE_FLOP * sizes.flops
        self.finisher_guess = sizes.times(FINISHER_GUESS)
        supernodal, in_panels = (
            sizes.times(SUPERNODAL_STEP),
            LONE_INTERIOR_SHARE * self.interior_step,
        )
        self.is_supernodal = supernodal < in_panels or not fits_lanes or not HAS_LONE_PANELS
        self.lone_step = supernodal if self.is_supernodal else in_panels

    def prices(self, fits_memory: bool) -> _native.Prices:
        return _native.Prices(
            self.sparsa_step,
            self.condensed_round,
            self.newton_step,
            self.interior_step,
            self.precise_step,
            self.lone_step,
            INTERIOR_STEPS,
            TRIAL_OVERHEAD,
            self.is_supernodal,
            self._fits_lanes,
            fits_memory,
        )

    def pilot_points(self) -> int:
        # Where points are cheap, a second chunk's overhead outweighs a longer wait for the pool.
        if (tiles := int(PILOT_WORK / self.finisher_guess) // self.lanes) >= PILOT_TILES:
            return min(tiles, MOST_PILOT_TILES) * self.lanes
        return PILOT_TILES * self.lanes if self._fits_lanes else 3
