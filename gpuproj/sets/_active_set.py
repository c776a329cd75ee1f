"""The paper's s-tuple: the half-spaces active at x, with an updated QR of their normals."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from gpuproj._base.public import public
from gpuproj._base.types import Floats
from gpuproj.sets._shapes import Cut

DEPENDENT = 1e-13  # what is left of a unit normal that the active ones span


@public("gpuproj.sets")
class Certificate(NamedTuple):
    """A proof of emptiness, from half-spaces ``normals[k] @ x >= offsets[k]`` that hold the sets.

    The weights are at least 0, ``weights @ normals`` is 0 and ``weights @ offsets`` is positive.
    """

    normals: Floats
    offsets: Floats
    weights: Floats


class Contradiction(Exception):
    def __init__(self, cuts: list[Cut], weights: Floats) -> None:
        normals, offsets = (np.array(part) for part in zip(*cuts, strict=True))
        self.certificate = Certificate(normals, offsets, weights / weights.max())


class ActiveSet:
    """The stored half-spaces, with normals N, onto which x is the projection of x - N u."""

    def __init__(self, x: Floats, capacity: int) -> None:
        self.x, self._capacity = x, capacity
        self.restart(x)

    def restart(self, x: Floats) -> None:
        self.x, self.cuts, self.multipliers = x, list[Cut](), np.zeros(0)
        self._Q, self._R = np.zeros((len(x), 0)), np.zeros((0, 0))

    def step(self, cut: Cut) -> None:
        """Add the violated `cut`, and keep projecting the same point (Algorithm 2.3)."""
        force = 0.0
        while True:
            direction, shares = self._split(cut.normal)
            length = float(direction @ direction)
            full = cut.depth(self.x) / length if length > DEPENDENT**2 else np.inf
            blocking = np.flatnonzero(shares > DEPENDENT)
            ratios = self.multipliers[blocking] / shares[blocking]  # (2.2)
            step = min(full, ratios.min(initial=np.inf))
            if step == np.inf:
                raise Contradiction([*self.cuts, cut], np.r_[np.maximum(-shares, 0), 1])
            self.x = self.x + step * direction * (full < np.inf)
            self.multipliers, force = np.maximum(self.multipliers - step * shares, 0), force + step
            if step == full:
                break
            self._drop(blocking[ratios.argmin()])
        self._add(cut, force)
        if len(self.cuts) > self._capacity:
            self._aggregate()

    def degenerate_step(self, cut: Cut) -> None:
        """Project x itself onto `cut` and the half-spaces that x lies on (Algorithm 3.6)."""
        dropped = []
        while len(self.cuts) >= self._capacity:
            self._drop(0)
        while (shares := self._split(cut.normal)[1]).max(initial=0) > 0:
            dropped.append(self._drop(int(shares.argmax())))
        self._improve_direction(cut, dropped)
        self.multipliers = np.zeros(len(self.cuts))
        self.step(cut)

    def _improve_direction(self, cut: Cut, dropped: list[Cut]) -> None:
        """Take back the dropped half-spaces that the direction would leave (Algorithm 7.2)."""
        for _ in range(3 * len(dropped)):
            direction, shares = self._split(cut.normal)
            rates = [each.normal @ direction for each in dropped]
            if min(rates, default=0) >= -1e-10 * np.linalg.norm(direction) - DEPENDENT:
                return
            self._add(dropped.pop(int(np.argmin(rates))), 0)
            shares = np.r_[np.minimum(shares, 0), 0]
            while (wanted := self._split(cut.normal)[1]).max(initial=0) > 0:
                blocking = np.flatnonzero(wanted > 0)
                ratios = shares[blocking] / (shares[blocking] - wanted[blocking])
                leaving = blocking[ratios.argmin()]
                shares = np.delete(shares + ratios.min() * (wanted - shares), leaving)
                dropped.append(self._drop(leaving))

    def _split(self, normal: Floats) -> tuple[Floats, Floats]:
        """Split a normal into the paper's z + N r, with z orthogonal to N."""
        direction, along = self._orthogonalize(normal)
        if not self.cuts:
            return direction, along
        return direction, scipy.linalg.solve_triangular(self._R, along, check_finite=False)

    def _orthogonalize(self, normal: Floats) -> tuple[Floats, Floats]:
        along = self._Q.T @ normal
        direction = normal - self._Q @ along
        again = self._Q.T @ direction  # the normals of a curved set are nearly parallel
        return direction - self._Q @ again, along + again

    def _add(self, cut: Cut, multiplier: float) -> None:
        direction, along = self._orthogonalize(cut.normal)
        length = np.linalg.norm(direction)
        self._Q = np.column_stack([self._Q, direction / length])
        self._R = np.block([[self._R, along[:, None]], [np.zeros(len(along)), length]])
        self.cuts.append(cut)
        self.multipliers = np.append(self.multipliers, multiplier)

    def _drop(self, k: int) -> Cut:
        Q, R, size = self._Q, self._R, len(self.cuts) - 1
        if size:
            Q, R = scipy.linalg.qr_delete(Q, R, k, which="col", check_finite=False)
        self._Q, self._R = Q[:, :size], R[:size, :size]
        self.multipliers = np.delete(self.multipliers, k)
        return self.cuts.pop(k)

    def _aggregate(self) -> None:
        """Replace the two oldest cuts by their weighted sum, of which x is still the projection."""
        weights = self.multipliers[:2].copy()
        pair = self._drop(0), self._drop(0)
        normal = weights @ [cut.normal for cut in pair]
        if normal.any():
            self._add(
                Cut.scaled(normal, weights @ [cut.offset for cut in pair]),
                float(np.linalg.norm(normal)),
            )
