"""Random polyhedra, and series of calls whose exact answers are planted.

Every number is a short dyadic fraction, so y = x - (A'multipliers + forces) / weights is exact.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from soak.terms import with_terms
from truth import SIDES

from gpuproj import Polyhedron

INF = np.inf


def dyadic(rng, low, high, shape, grain=8):
    return rng.integers(int(grain * low), int(grain * high) + 1, shape) / grain


def mixtures(rng, count, corners):
    return sum(share * corners(count) for share in (0.5, 0.25, 0.125, 0.125))


def differences(n, order):
    values = [[-1.0, 1], [1.0, -2, 1]][order - 1]
    return sp.diags_array(values, offsets=range(order + 1), shape=(n - order, n), format="csr")


def small_integers(rng, m, n, per_row):
    """Some rows repeat another, or are the sum of two."""
    A = np.zeros((m, n))
    for row in A:
        row[rng.choice(n, min(per_row, n), replace=False)] = rng.choice(
            [-3, -2, -1, 1, 2, 3], min(per_row, n)
        )
    for i in np.flatnonzero(rng.random(m) < rng.choice([0, 0.15])):
        A[i] = rng.choice([-2, -1, 1]) * A[rng.integers(m)] + rng.integers(2) * A[rng.integers(m)]
    return A


# A family gives a matrix, points, and the bounds of its kind. None leaves a side to the points.


def box(rng, count):
    n = rng.integers(1, 40)
    return np.zeros((0, n)), dyadic(rng, -1, 1, (count, n), 2), [None] * 4


def simplices(rng, count):
    groups, k = rng.integers(1, 4), rng.choice([3, 16, 70, 300])
    X = mixtures(rng, count, lambda count: np.eye(k)[rng.integers(k, size=(count, groups))])
    return sp.kron(sp.eye_array(groups), np.ones((1, k))), X.reshape(count, -1), [1, 1, 0, INF]


def knapsack(rng, count):
    n = rng.choice([4, 30, 200])
    return small_integers(rng, 1, n, n), dyadic(rng, 0, 1, (count, n), 2), [None] * 4


def shape(rng, count, order):
    n = rng.choice([5, 40, 300])
    X = dyadic(rng, 0.5, 2, (count, n)) * (rng.random((count, n)) < rng.choice([0.03, 0.3]))
    for _ in range(order):
        X = X.cumsum(axis=1)
    return differences(n, order), X / 2 ** np.ceil(np.log2(X.max(initial=1))), [0, INF, -INF, INF]


def isotonic(rng, count):
    return shape(rng, count, 1)


def convex(rng, count):
    return shape(rng, count, 2)


def transport(rng, count):
    k = rng.choice([3, 6, 12, 16])
    ones, eye = np.ones((1, k)), sp.eye_array(k)
    X = mixtures(rng, count, lambda count: np.eye(k)[np.argsort(rng.random((count, k)))])
    return sp.vstack([sp.kron(eye, ones), sp.kron(ones, eye)]), X.reshape(count, -1), [1, 1, 0, INF]


def flow(rng, count):
    """Circulations around the cells of a grid."""
    k = rng.choice([3, 7, 12])
    step, eye, less = differences(k, 1), sp.eye_array(k), sp.eye_array(k - 1)
    A = sp.vstack([sp.kron(eye, step), sp.kron(step, eye)]).T
    cycles = sp.hstack([sp.kron(step, less), -sp.kron(less, step)])
    X = 1 + rng.integers(2, size=(count, cycles.shape[0])) @ cycles
    return A, X, [A @ X[0], A @ X[0], 0, 2]


def general(rng, count, m, n, per_row):
    """Few values, so that many points meet each extreme."""
    X = dyadic(rng, -2, 2, n) + (rng.random((count, n)) < rng.choice([0.02, 0.2])) / 2
    return small_integers(rng, m, n, per_row), X, [None] * 4


def tiny(rng, count):
    return general(rng, count, rng.integers(1, 12), rng.integers(1, 9), 4)


def dense(rng, count):
    return general(rng, count, rng.integers(20, 70), n := rng.integers(20, 50), n)


def scattered(rng, count):
    return general(rng, count, *rng.integers(30, 200, 2), rng.integers(2, 6))


def blocks(rng, count):
    parts = [general(rng, count, 40, 60, 8) for _ in range(90)]
    A = sp.block_diag([sp.csr_array(part[0]) for part in parts])
    return A, np.hstack([part[1] for part in parts]), [None] * 4


FAMILIES = (box, simplices, knapsack, isotonic, convex, transport, flow, tiny, dense, scattered)
OFTEN = (transport, flow, scattered, tiny)


@dataclass
class Planted:
    Y: np.ndarray
    keywords: dict
    X: np.ndarray
    held_rows: np.ndarray
    held_columns: np.ndarray
    kind: str  # where it is "smooth", x has a derivative, and y is near enough to show it
    multipliers: np.ndarray
    pushes: np.ndarray
    factor: np.ndarray  # of the first point's norm: its weights' roots, or L where it is L L'


class Scene:
    def __init__(self, seed, family=None, has_terms=False):
        """With `has_terms`, calls bring weights, metrics and penalties of their own."""
        self.rng = rng = np.random.default_rng(seed)
        kinds = (*FAMILIES, *OFTEN)
        self.family = family or (blocks if seed % 97 == 96 else kinds[seed % len(kinds)])
        self.counts = rng.choice([1, 1, 2, 3, 7, 8, 9, 33], rng.integers(3, 12))
        if rng.random() < 0.3:
            self.counts[:] = self.counts[0]
        A, self.X, sides = self.family(rng, self.counts.sum())
        self.A = sp.csr_array(A, dtype=float)
        self.A.eliminate_zeros()
        values = (self.X @ self.A.T,) * 2 + (self.X,) * 2
        self.sides = [
            self._extreme(value, k % 2) if side is None else side + np.zeros(value.shape[1])
            for k, (side, value) in enumerate(zip(sides, values, strict=True))
        ]
        self.has_terms = has_terms
        self.polyhedron = Polyhedron(self.A, *self.sides)
        bits = rng.choice([0, 0, 0, 2, 10])
        self.weights = 2.0 ** rng.integers(-bits, bits + 1, self.A.shape[1]) if bits else None

    def calls(self):
        ways = self.rng.choice(["shared", "padded", "own"], len(self.counts), p=[0.5, 0.25, 0.25])
        if self.rng.random() < 0.5:
            ways[:] = ways[0]
        for X, way in zip(np.split(self.X, self.counts.cumsum()[:-1]), ways, strict=True):
            planted = self._plant(*getattr(self, f"_{way}")(X.copy()))
            yield with_terms(self, planted) if self.has_terms else planted

    def _extreme(self, values, is_upper):
        found = values.max(axis=0) if is_upper else values.min(axis=0)
        return np.where(self.rng.random(found.shape) < 0.2, INF if is_upper else -INF, found)

    def _shared(self, X):
        return X, self.sides

    def _padded(self, X):
        """Each point fixes some variables at zero, and its rows move with that."""
        is_absent = self.rng.random(X.shape) < 0.1
        if self.A.shape[0]:
            is_absent |= (
                np.abs(self.A[self.rng.integers(self.A.shape[0], size=len(X))].toarray()) > 0
            )
        shift = (X * is_absent) @ self.A.T
        rows = [side - shift for side in self.sides[:2]]
        return X * ~is_absent, rows + [np.where(is_absent, 0, side) for side in self.sides[2:]]

    def _own(self, X):
        def around(value, lower, upper):
            reach = dyadic(self.rng, 0.25, 2, (2, *value.shape))
            reach *= (self.rng.random(reach.shape) < 0.8) & (lower < upper)
            reach[self.rng.random(reach.shape) < 0.05] = INF
            return [value - reach[0], value + reach[1]]

        return X, around(X @ self.A.T, *self.sides[:2]) + around(X, *self.sides[2:])

    def _plant(self, X, sides):
        rng, A = self.rng, self.A
        weights = np.ones(A.shape[1]) if self.weights is None else self.weights
        kind = rng.choice(["smooth", "kinked", "masked", "far"], p=[0.5, 0.2, 0.15, 0.15])

        def forces(value, lower, upper):
            either = rng.choice([-1, 1], value.shape)
            sign = np.where(lower == upper, either, 1 * (value == lower) - (value == upper))
            sizes = dyadic(rng, 0.25, 2, value.shape, 2**10 if kind == "smooth" else 8)
            return sign * sizes * (rng.random(value.shape) < (0.7 if kind == "kinked" else 1))

        multipliers, pushes = forces(X @ A.T, *sides[:2]), forces(X, *sides[2:])
        held = multipliers != 0, pushes != 0
        # So that y stays of the order of x.
        multipliers *= np.where(A.toarray() != 0, weights, weights.max()).min(axis=1)
        if kind == "masked":
            pushes *= np.where(rng.random(X.shape) < 0.5, rng.choice([1e4, 1e9, 1e30]), 1)
        if kind == "far" and self.weights is None:
            multipliers *= np.where(rng.random(multipliers.shape) < 0.3, 2.0 ** rng.integers(21), 1)
        own = {name: side for name, side in zip(SIDES, sides, strict=True) if side.ndim == 2}
        return Planted(
            X - multipliers @ A / weights - pushes,
            own,
            X,
            *held,
            kind,
            multipliers,
            pushes,
            np.sqrt(weights),
        )

    def gradient(self, planted, cotangent):
        """That of the first point, by an SVD of its planted face."""
        roots, free = planted.factor, ~planted.held_columns[0]
        face = self.A[planted.held_rows[0]].toarray()
        if roots.ndim == 2:
            face = np.linalg.solve(roots, np.vstack([face, np.eye(len(free))[~free]]).T).T
            return roots @ along(face, np.linalg.solve(roots, cotangent))
        found = np.zeros(len(roots))
        found[free] = along((face / roots)[:, free], (cotangent / roots)[free])
        return found * roots


def along(face, force):
    if not face.size:
        return force
    _, values, basis = np.linalg.svd(face, full_matrices=False)
    basis = basis[values > 1e-13 * values[0]]
    return force - force @ basis.T @ basis
