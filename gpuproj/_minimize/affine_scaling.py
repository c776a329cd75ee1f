"""ASL (Gonzalez-Lima, Hager and Zhang), on one equality and a box."""

from typing import Any, NamedTuple

import numpy as np

from gpuproj._minimize.method import Proposal, StructuredMethod
from gpuproj._minimize.region import Region
from gpuproj._minimize.space import Space
from gpuproj._model.polyhedron import parts_of

MOST_ROOT_STEPS = 100


class Probe(NamedTuple):
    """The function r of (2.2) at one multiplier a point. Each field is a column."""

    multiplier: Any
    value: Any
    slope: Any


class AffineScaling(StructuredMethod):
    memory = 8
    cycle = 4
    backtracks_on_segment = True
    name = "affine-scaling"

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        space = self.space
        row = space.matrix.to_scipy().toarray()[0]
        self._row, self._support = space.xp.asarray(row), space.xp.asarray(np.flatnonzero(row))

    @staticmethod
    def misfit(space: Space) -> str | None:
        P = space.polyhedron
        fits = (
            P.shape[0] == 1 and P.row_lower[0] == P.row_upper[0] and len(parts_of(P).matrix.values)
        )
        return None if fits else "one equality and a box"

    def propose(self, x: Any, gradient: Any, step: Any, multipliers: Any) -> Proposal:
        """Find the ASL target as in section 8: Newton and secant steps in a bisection's bracket."""
        space, xp, row = self.space, self.space.xp, self._row
        rooms = space.upper - x, x - space.lower

        def probe(multiplier: Any) -> tuple[Probe, Any, Any]:
            reduced = gradient - multiplier * row
            room = xp.where(reduced <= 0, *rooms)
            share = xp.where(
                room > 0, 1 / (1 + step * xp.abs(reduced) / xp.maximum(room, 1e-300)), 0
            )
            direction = -step * share * reduced  # section 7
            sums = (row * direction, step * (row * share) ** 2, xp.abs(row * direction))
            value, slope, terms = (each.sum(axis=1, keepdims=True) for each in sums)
            return Probe(multiplier, value, slope), direction, terms

        def merged(mask: Any, yes: Probe, no: Probe) -> Probe:
            return Probe(*(xp.where(mask, a, b) for a, b in zip(yes, no, strict=True)))

        ratios = gradient[:, self._support] / row[self._support]  # Proposition 2.2
        below, above = (probe(end(axis=1, keepdims=True))[0] for end in (ratios.min, ratios.max))
        guess = xp.clip(multipliers, below.multiplier, above.multiplier)
        noise = 4e-16 * xp.abs(row * x).sum(axis=1, keepdims=True)
        for turn in range(MOST_ROOT_STEPS):
            found, direction, terms = probe(guess)
            below, above = (
                merged(found.value < 0, found, below),
                merged(found.value >= 0, found, above),
            )
            low, high = below.multiplier, above.multiplier
            is_done = (xp.abs(found.value) <= 1e-15 * terms + noise) | (
                high - low <= 4e-16 * xp.abs(high)
            )
            if space.to_host(is_done.all()):
                break
            best = merged(-below.value < above.value, below, above)
            slope = best.slope if turn % 2 == 0 else (above.value - below.value) / (high - low)
            new = best.multiplier - best.value / slope
            is_inside = (low < new) & (new < high) & (turn % 5 != 4)
            guess = xp.where(is_done, guess, xp.where(is_inside, new, (low + high) / 2))
        return Proposal(space.clip(x + direction), found.multiplier)
