"""The memory of `minimize`, on either device. The mirror of kernels/shared/descent/row.h."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuproj import _native
from gpuproj._base.types import AnyArray, Indices, Mask

RUNNING = -1
ENDING, STEPS, VALUE, RESIDUAL, STEP, SCALE, PHASE = range(7)  # the first columns of the states
STATE_WIDTH = 44
PROBING = 2  # from this phase on, a row needs a projection whatever the method


class Rules(NamedTuple):
    tol: float
    noise: float
    rounding: float
    most_steps: int
    past_values: int
    cycle: int
    pairs: int
    backtracks_on_segment: bool
    projects: bool
    most_probes: int
    probe_length: float


class Rows:
    """The state of each row of a `minimize` batch.

    Gradients and multipliers are the caller's times the row's `SCALE`.
    """

    def __init__(self, start: AnyArray, endings: Any, m: int, rules: Rules, xp: Any) -> None:
        (count, n), self.rules = start.shape, xp.asarray(np.array(rules, float))
        states = np.zeros((count, STATE_WIDTH))
        states[:, ENDING], states[:, RESIDUAL] = endings, np.inf
        self.states = xp.asarray(states)
        entries = _native.descent_entries(m, n, rules.pairs, rules.most_probes)
        self.memory = memory = xp.zeros((count, entries))
        self.x, self.gradient, self.trial = (memory[:, k * n : (k + 1) * n] for k in range(3))
        self.multipliers = memory[:, 3 * n : 3 * n + m]
        self.x[...] = self.trial[...] = start


class Slots(NamedTuple):
    """The projection of each row that may still run."""

    rows: AnyArray
    y: AnyArray
    starts: AnyArray
    weights: AnyArray
    metrics: AnyArray = None
    dense: AnyArray = None  # the memory of kernels/shared/descent/dense.h

    @classmethod
    def allocate(cls, rows: Indices, m: int, n: int, dense: AnyArray, xp: Any) -> "Slots":
        y, starts, weights = (xp.empty((len(rows), width)) for width in (n, m, n))
        metrics = None if dense is None else xp.empty((len(rows), n, n))
        return cls(xp.asarray(rows), y, starts, weights, metrics, dense)


class Stepper(Protocol):
    """The kernels of kernels/shared/descent/step.h, on some slots."""

    def review(self, values: AnyArray, gradients: AnyArray, hints: AnyArray) -> bool:
        """Returns whether the projection needs the slots' weights."""

    def advance(
        self, targets: AnyArray, multipliers: AnyArray, errors: AnyArray, is_basic: AnyArray
    ) -> int:
        """Returns at least the number of rows that still run."""

    def running(self) -> Mask:
        """Tell for each slot whether `advance` has counted its row as running."""
