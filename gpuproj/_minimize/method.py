"""What a descent method tells the loop, and those that project onto the whole polyhedron."""

from typing import Any, NamedTuple

import numpy as np

from gpuproj._base.types import Indices
from gpuproj._call.descent import PHASE, PROBING, STEP, Rows, Slots
from gpuproj._minimize.region import Region
from gpuproj._minimize.space import Space


class Proposal(NamedTuple):
    target: Any
    multipliers: Any  # Luo and Tseng's p
    errors: Any = None  # of a projection
    is_basic: Any = None  # the variables that only follow the others, to keep the rows


class Method:
    """How a descent finds its targets. This base class is Luo and Tseng's Example 4.1."""

    memory = 1  # the number of past values that the line search compares with
    cycle = 1  # the number of iterations that keep one BB step
    pairs = 0  # of moves and responses, that the face phase keeps
    backtracks_on_segment = False  # and otherwise by aiming again with a shorter step
    projects = True

    def __init__(self, region: Region) -> None:
        self._is_warm = False

    def aim(self, region: Region, rows: Rows, slots: Slots, has_weights: bool) -> Proposal:
        """Set the slots' targets for their rows, with the multipliers times the step."""
        if region.gpu and not self.pairs:  # a wait costs less than needless weights
            has_weights = len(_checked_slots(region, rows, slots)) > 0
        weights = slots.weights if has_weights and slots.metrics is None else None
        starts, self._is_warm = slots.starts if self._is_warm else None, True
        found = region.project(slots.y, starts, weights, slots.metrics)
        return Proposal(found.x, found.multipliers, found.error)


class SpectralProjectedGradient(Method):
    memory = 10
    backtracks_on_segment = True


class FaceSecants(Method):
    pairs = 12
    backtracks_on_segment = True


class StructuredMethod(Method):
    """A method that finds its targets by itself, on a polyhedron of a special form."""

    name: str
    projects = False

    def __init__(self, region: Region) -> None:
        self.space = Space(region)
        if need := "one polyhedron for all rows" if region.own else self.misfit(self.space):
            raise ValueError(
                f"method {self.name!r} needs {need}. 'spg' fits every polyhedron, as does 'auto'"
            )

    @staticmethod
    def misfit(space: Space) -> str | None:
        """Name what the method needs and the polyhedron lacks, if anything."""
        raise NotImplementedError

    def propose(self, x: Any, gradient: Any, step: Any, multipliers: Any) -> Proposal:
        """Propose a target, given a column of steps and the last proposal's multipliers."""
        raise NotImplementedError

    def aim(self, region: Region, rows: Rows, slots: Slots, has_weights: bool) -> Proposal:
        at, xp, norms = slots.rows, region.xp, self.space.norms
        step = xp.maximum(rows.states[:, STEP : STEP + 1][at], 1e-280)
        target, found, errors, is_basic = self.propose(
            rows.x[at], rows.gradient[at], step, rows.multipliers[at] * norms
        )
        proposal = Proposal(
            xp.ascontiguousarray(target),
            xp.ascontiguousarray(step * found / norms),
            xp.zeros(len(at)) if errors is None else errors,
            None if is_basic is None else xp.ascontiguousarray(is_basic, float),
        )
        if len(checked := xp.asarray(_checked_slots(region, rows, slots))):
            own = region.project(slots.y[checked], slots.starts[checked], slots.weights[checked])
            proposal.target[checked], proposal.multipliers[checked] = own.x, own.multipliers
            proposal.errors[checked] = own.error
        return proposal


def _checked_slots(region: Region, rows: Rows, slots: Slots) -> Indices:
    """Find the slots whose projection was set up by a check, and not by the method."""
    return np.flatnonzero(region.to_host(rows.states[:, PHASE][slots.rows]) >= PROBING)
