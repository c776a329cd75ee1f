"""A nearer y with the same projection, for a point whose terms are too large to pin x down.

y + A'm / weights has the projection of y for any m on equalities. On an inequality that holds too,
once the row is fixed at the bound that m names, if its whole multiplier keeps that sign. A
soft row that has spent its penalty leaves a hard one, which it must not enter.
"""

from dataclasses import replace

import numpy as np

from gpuproj._base.types import Floats, Indices, Mask
from gpuproj._call.batch import Chunk
from gpuproj._cpu.certificate import given_on
from gpuproj._model.matrix import Products
from gpuproj._prepare.reduction import NO_WEIGHTS, Model

ROUNDOFF, FREE_DOUBT = 1e-16, 1e-13  # as in kernels/shared/kkt_error.h
BLUR_SHARE = 0.01  # of `tol`, from which a nearer y is worth a try
LEAST_SHARE = 1e-8  # of its block's largest, below which a multiplier may be rounding
SHORT_OF_ONE = 1 - 2.0**-50  # so that what is left of a mask is again a mask, not its opposite
SUSPECT_TERMS = 1e4  # over x and y


class Cancellation:
    """How far the terms of y + A'multipliers exceed x and y, in each block's free variables."""

    def __init__(self, model: Model, chunk: Chunk, x: Floats, multipliers: Floats) -> None:
        A, blocks, (lower, upper) = (
            Products(model.matrix, chunk.entries),
            model.blocks,
            chunk.bounds[2:],
        )
        weights = next(
            each for each in (chunk.others.get("weights"), model.weights, 1.0) if each is not None
        )
        self._is_spent = np.abs(multipliers) >= (np.inf if chunk.penalty is None else chunk.penalty)
        self._multipliers, self._blocks, roots = multipliers, blocks, np.sqrt(weights)
        with np.errstate(all="ignore"):
            x, y, unclipped = np.abs(x), np.abs(chunk.y), chunk.y + A.pull(multipliers) / weights
            terms = np.minimum(y + abs(A).pull(np.abs(multipliers)) / weights, 1e300)
            doubt = FREE_DOUBT * terms
            is_free = (unclipped >= lower - doubt) & (unclipped <= upper + doubt) & (lower < upper)
            self._terms, self._x = blocks.largest(is_free * terms), blocks.largest(x)
            self._forces = np.abs(multipliers) * abs(A).activity(np.ones_like(y) / weights)
            # In the norm's own units, where wide weights alone make no multiplier look large.
            if chunk.penalty is not None:  # a spent one is given, as y is
                y = y + abs(A).pull(np.abs(multipliers) * self._is_spent) / weights
            sizes = blocks.largest(roots * x) + blocks.largest(roots * is_free * y)
            ratios = blocks.largest(roots * is_free * terms) / np.maximum(sizes, 1e-308)
        self._ratio = np.nan_to_num(ratios.max(axis=1), nan=np.inf, posinf=np.inf)
        self.inflation = 0.1 * ROUNDOFF * self._ratio

    def is_suspect(self) -> Mask:
        return self._ratio > SUSPECT_TERMS

    def blurring_part(self, tol: float) -> Floats:
        """Return the large multipliers of the blocks whose x is blurred, and else zeros."""
        blocks = self._blocks
        strongest = blocks.largest_of_rows(self._forces)
        # Rounding may have left no variable free, and then the multipliers alone show it.
        is_blurred = ROUNDOFF * np.maximum(self._terms, strongest) > BLUR_SHARE * tol * self._x
        least = LEAST_SHARE * strongest
        counts = self._forces >= np.where(is_blurred, least, np.inf)[:, blocks.of_row]
        return np.where(self._is_spent, 1, SHORT_OF_ONE) * np.where(
            counts & np.isfinite(self._multipliers), self._multipliers, 0
        )


class Origin:
    """The shifts of y that some points have had so far, kept apart so that their sum is exact."""

    def __init__(self, model: Model, count: int) -> None:
        self._model, self._moves = model, np.empty((count, 0, model.matrix.m))
        self._signs = np.zeros((count, model.matrix.m))  # of the inequalities that are fixed

    def move(self, points: Indices, steps: Floats, chunk: Chunk) -> Chunk:
        """Keep those points, which are the chunk's, and give their problem after one more step."""
        model, bounds, y = self._model, chunk.bounds, np.empty_like(chunk.y)
        self._moves = np.concatenate([self._moves[points], steps[:, None]], axis=1)
        weights = NO_WEIGHTS if model.weights is None else model.weights
        given_on(model, chunk).move_origins(weights, self._moves, y)
        moved, penalty = self._moves.sum(axis=1), chunk.penalty
        self._signs = np.sign(moved) * (bounds.row_lower < bounds.row_upper)
        if self._signs.any():
            bounds = bounds._replace(
                row_lower=np.where(self._signs < 0, bounds.row_upper, bounds.row_lower),
                row_upper=np.where(self._signs > 0, bounds.row_lower, bounds.row_upper),
            )
        if penalty is not None:
            is_spent = np.abs(moved) >= penalty
            bounds = bounds._replace(
                row_lower=np.where(is_spent & (moved > 0), -np.inf, bounds.row_lower),
                row_upper=np.where(is_spent & (moved < 0), np.inf, bounds.row_upper),
            )
            penalty = np.where(is_spent | (moved == 0), penalty, np.inf)
            chunk = replace(chunk, others={**chunk.others, "penalty": penalty})
        # The moves have taken up nearly all of the multipliers, so zeros are a good start.
        return replace(chunk, y=y, bounds=bounds, start=np.zeros_like(steps), is_warm=True)

    def add_to(self, multipliers: Floats, next_steps: Floats) -> Mask:
        """Make the nearer problem's multipliers the caller's, and free the rows whose sign turns.

        Returns the points that had such rows.
        """
        multipliers += self._moves[:, ::-1].sum(axis=1)
        has_turned = self._signs * multipliers < 0
        self._moves *= ~has_turned[:, None]
        multipliers[has_turned] = next_steps[has_turned] = 0
        return np.asarray(has_turned.any(axis=1))

    def gains_by(self, steps: Floats) -> Mask:
        """Tell for each point whether there is a step, and a far shorter one than the last."""
        length, last = np.abs(steps).max(axis=1), np.abs(self._moves[:, -1]).max(axis=1)
        return (length > 0) & (length < 1e-3 * last)

    def runs_off_by(self, steps: Floats) -> Mask:
        return np.abs(steps).max(axis=1) > np.abs(self._moves).max(axis=(1, 2))
