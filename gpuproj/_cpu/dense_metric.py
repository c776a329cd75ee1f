"""Projection in a dense, definite metric, by LAPACK and for a whole batch at once.

The constraints are the rows and the bounded variables, with the matrix G. Their values are
G x0 + G Q⁻¹ Gᵀ λ, where x0 is the answer without them. The equalities are eliminated from that Gram
matrix once. Some rounds of ADMM then guess each point's face, and an active set method corrects it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuproj._base.blas import linalg
from gpuproj._base.types import Floats, Mask
from gpuproj._call.batch import Chunk
from gpuproj._model.bounds import Bounds

GUESSING_ROUNDS, MOST_CORRECTIONS = 40, 8
SOFTNESSES = 0.2, 0.02, 2.0  # ADMM's inverse penalties. A point tries them in turn
OVERRELAXATION = 1.6
SHIFT = 1e-12  # beside a unit diagonal, for constraints that depend on each other


def inverse_of(Q: Floats) -> Floats | None:
    """Invert a symmetric matrix, or return None unless it is definite."""
    lapack = linalg().lapack
    factor, fault = lapack.dpotrf(Q.T, lower=True)
    if fault:
        return None
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse: Floats = lower + lower.T
    inverse.flat[:: len(Q) + 1] /= 2
    return inverse


def roles_of(bounds: Bounds) -> tuple[Mask, Mask]:
    """Tell for each row, and then for each variable, whether it is an equality and if it binds."""

    def for_all(marks: Mask) -> Mask:
        return np.asarray(marks.all(axis=0)) if marks.ndim == 2 else marks

    pairs = (bounds.row_lower, bounds.row_upper), (bounds.lower, bounds.upper)
    is_equality = np.concatenate([for_all(lower == upper) for lower, upper in pairs])
    is_free = np.concatenate([for_all((a == -np.inf) & (b == np.inf)) for a, b in pairs])
    return is_equality, ~(is_free | is_equality)


class DenseDual:
    """The dual problem for one choice of `roles_of`."""

    def __init__(self, A: Any, inverse: Floats, roles: tuple[Mask, Mask]) -> None:
        self._A, self._inverse, self._m = A, inverse, A.shape[0]
        self._order = order = np.concatenate(list(map(np.flatnonzero, roles)))
        self._equalities = count = int(roles[0].sum())
        self._moves = np.vstack([A @ inverse, inverse])[order]
        gram = self._values_of(self._moves)
        self._scales = scales = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        gram *= scales * scales[:, None]
        self._factor = self._factorize(gram[:count, :count].copy())
        self._coupling = gram[count:, :count]
        half = self._coupling.T
        if count and len(half.T):
            half = linalg().blas.dtrsm(1.0, self._factor, half, lower=True)
        self._gram = gram[count:, count:] - half.T @ half
        self._resolvents: dict[float, Floats | None] = {}

    def solve(self, chunk: Chunk, goes_on: Callable[[], bool]) -> tuple[Floats, Floats, Floats]:
        """Return x, the multipliers, and each point's factorizations. Nothing is certified."""
        count, m, e, scales = len(chunk.y), self._m, self._equalities, self._scales
        cost, bounds = chunk.others.get("cost"), chunk.bounds
        x = chunk.y if cost is None else chunk.y - cost @ self._inverse
        lower, upper = (
            np.hstack([np.broadcast_to(each, (count, each.shape[-1])) for each in pair])[
                :, self._order
            ]
            for pair in ((bounds.row_lower, bounds.lower), (bounds.row_upper, bounds.upper))
        )
        values = self._values_of(x) * scales
        gaps = lower[:, :e] * scales[:e] - values[:, :e]
        values = values[:, e:] + self._on_equalities(gaps) @ self._coupling.T
        below, above = ((side * scales)[:, e:] - values for side in (lower, upper))
        forces, steps = np.zeros(below.shape), np.zeros(count)
        points = np.flatnonzero(((below > 0) | (above < 0)).any(axis=1))
        # Where few are broken, the active set method is quicker alone.
        broken = np.count_nonzero(np.clip(0, below, above), axis=1)
        is_near = broken**3 <= 20 * below.shape[1] ** 2
        for turn, softness in enumerate(SOFTNESSES):
            if len(far := points if turn else points[~is_near[points]]) and goes_on():
                forces[far] = self._guess(below[far], above[far], softness)
            taken = [
                self._correct(forces[k], below[k], above[k]) if goes_on() else 0 for k in points
            ]
            steps[points] += taken
            points = points[np.equal(taken, MOST_CORRECTIONS)]
        forces = np.hstack([self._on_equalities(gaps - forces @ self._coupling), forces]) * scales
        x = x + forces @ self._moves

        whole, held = np.zeros((2, count, m + x.shape[1]))
        whole[:, self._order], held[:, self._order] = forces, np.where(forces > 0, lower, upper)
        x = np.where(whole[:, m:] != 0, held[:, m:], x)
        return np.clip(x, bounds.lower, bounds.upper), np.ascontiguousarray(whole[:, :m]), steps

    def _values_of(self, rows: Floats) -> Floats:
        return np.hstack([(self._A @ rows.T).T, rows])[:, self._order]

    @staticmethod
    def _factorize(gram: Floats) -> Floats:
        """Factorize in place. What rounding has made indefinite fails its certificate later."""
        gram.flat[:: len(gram) + 1] += SHIFT
        if not len(gram):
            return gram
        return np.asarray(linalg().lapack.dpotrf(gram.T, True, False, True)[0])

    def _on_equalities(self, gaps: Floats) -> Floats:
        if not self._equalities:
            return gaps
        return np.asarray(linalg().lapack.dpotrs(self._factor, gaps.T, lower=True)[0].T)

    def _guess(self, below: Floats, above: Floats, softness: float) -> Floats:
        """Return rough forces that move the values to between those limits."""
        moves, forces = np.clip(0, below, above), np.zeros(below.shape)
        if softness not in self._resolvents:
            self._resolvents[softness] = inverse_of(self._gram / softness + np.eye(len(self._gram)))
        if (resolvent := self._resolvents[softness]) is None:
            return forces
        for _ in range(GUESSING_ROUNDS):
            wanted = moves + forces
            relaxed = moves + OVERRELAXATION * (forces - wanted @ resolvent) - forces
            forces = (moves := np.clip(relaxed, below, above)) - relaxed
        return forces / softness

    def _correct(self, forces: Floats, below: Floats, above: Floats) -> int:
        """Make one point's forces exact, in place, and return the number of factorizations."""
        moves, last = np.where(forces > 0, below, above), None
        moves = np.where(forces == 0, np.clip(0, below, above) * forces.any(), moves)
        for step in range(MOST_CORRECTIONS):
            sides = 1 * (moves - forces < below) - 1 * (moves - forces > above)
            if last is not None and (sides == last).all():
                return step
            held, last = np.flatnonzero(sides), sides
            targets, rows = np.where(sides > 0, below, above)[held], self._gram[held]
            found = targets + SHIFT * forces[held]
            if len(held):
                factor = self._factorize(rows.take(held, axis=1))
                found = linalg().lapack.dpotrs(factor, found, lower=True)[0]
            forces[:], moves = 0, found @ rows
            forces[held], moves[held] = found, targets
        return MOST_CORRECTIONS
