"""Luo and Tseng's Example 4.3, on equalities and a box.

The set J is a basis of variables far from their bounds, which makes (4.11) explicit. Where there
is none, J is empty and the step is a plain gradient projection.
"""

from typing import Any

import numpy as np

from gpuproj._minimize.method import Proposal, StructuredMethod
from gpuproj._minimize.region import Region
from gpuproj._minimize.space import Space

MOST_FLOPS = 1e8  # of one dense elimination
TABLEAU_VALUES = 2**22
FAR = 1e-4  # the paper's gamma, relative to the size of x
HALVINGS = 5  # of a step that takes a basic variable out of its bounds


class ReducedGradient(StructuredMethod):
    name = "reduced-gradient"

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        space = self.space
        m, n = space.polyhedron.shape
        self._tableau = space.xp.asarray(np.hstack([space.matrix.to_scipy().toarray(), np.eye(m)]))
        self._variables = space.xp.asarray(np.arange(n))

    @staticmethod
    def misfit(space: Space) -> str | None:
        P, (m, n) = space.polyhedron, space.polyhedron.shape
        if (P.row_lower != P.row_upper).any():
            return "equalities and a box, with no inequality rows"
        return f"rows^2 * variables of at most {MOST_FLOPS:.0e}" if m * m * n > MOST_FLOPS else None

    def propose(self, x: Any, gradient: Any, step: Any, multipliers: Any) -> Proposal:
        space, xp = self.space, self.space.xp
        if not self._tableau.size:
            return Proposal(space.clip(x - step * gradient), multipliers)
        size = max(1, TABLEAU_VALUES // self._tableau.size)
        parts = [
            self._step_on_basis(*(array[first : first + size] for array in (x, gradient, step)))
            for first in range(0, len(x), size)
        ]
        target, found, is_basic, works = map(xp.concatenate, zip(*parts, strict=True))
        errors, rest = xp.zeros(len(x)), np.flatnonzero(~space.to_host(works))
        if len(rest):
            at = xp.asarray(rest)
            y, start = x[at] - step[at] * gradient[at], step[at] * multipliers[at]
            target[at], plain, errors[at] = space.project(y, start)
            found[at], is_basic[at] = plain / step[at], False
        return Proposal(target, found, errors, is_basic)

    def _step_on_basis(self, x: Any, gradient: Any, step: Any) -> tuple[Any, ...]:
        space, xp, n = self.space, self.space.xp, x.shape[1]
        tableau, chosen, has_basis = self._eliminate(x)
        body, inverse, is_basic = tableau[:, :, :n], tableau[:, :, n:], chosen.any(axis=1)
        basic_gradient = (chosen * gradient[:, None]).sum(axis=2)
        multipliers = (basic_gradient[:, :, None] * inverse).sum(axis=1)
        reduced = xp.where(is_basic, 0, gradient - space.pull(multipliers))
        drift = (inverse * (space.row_lower - space.activity(x))[:, None]).sum(axis=2)
        for _ in range(HALVINGS + 1):
            target = space.clip(x - step * reduced)
            basic_moves = drift - (body * (target - x)[:, None]).sum(axis=2)
            target = target + (chosen * basic_moves[:, :, None]).sum(axis=1)
            is_inside = (target == space.clip(target)).all(axis=1)
            step = xp.where(is_inside[:, None], step, step / 2)
        return target, multipliers, is_basic, has_basis & is_inside

    def _eliminate(self, x: Any) -> tuple[Any, Any, Any]:
        """Run Gauss-Jordan on each point's [B I], favouring large pivots far from their bounds."""
        space, xp, n = self.space, self.space.xp, x.shape[1]
        size = xp.abs(x).max(axis=1, keepdims=True) + 1e-300
        room = xp.minimum(xp.minimum(x - space.lower, space.upper - x) / size, 1)
        room = xp.where(room >= FAR, room, 0)
        tableau = self._tableau + xp.zeros((len(x), 1, 1))
        chosen = xp.zeros((len(x), len(self._tableau), n), bool)
        has_basis, points = size[:, 0] > 0, xp.asarray(np.arange(len(x)))
        for i in range(len(self._tableau)):
            entries = xp.abs(tableau[:, i, :n])
            scores, is_dependent = entries * room, entries.max(axis=1) < 1e-10
            columns, has_pivot = scores.argmax(axis=1), scores.max(axis=1) > 1e-3 * FAR
            has_basis = has_basis & (has_pivot | is_dependent)
            column = tableau[points, :, columns]
            row = tableau[:, i] * (has_pivot / xp.where(has_pivot, column[:, i], 1))[:, None]
            tableau = tableau - column[:, :, None] * row[:, None]
            tableau[:, i] = row
            chosen[:, i] = has_pivot[:, None] & (columns[:, None] == self._variables)
        return tableau, chosen, has_basis
