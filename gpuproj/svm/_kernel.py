"""Kernel values by matrix products, and a cache of bounded size for whole rows of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import Floats, Indices

BLOCK_VALUES = 2**21  # of one product, so that it stays in the processor's cache


def squared_norms(X: Any) -> Floats:
    return np.asarray((X.multiply(X) if sp.issparse(X) else X * X).sum(axis=1)).ravel()


@dataclass(frozen=True)
class Kernel:
    name: str
    gamma: float
    degree: int
    coef0: float

    def between(self, X: Any, Z: Any, z_norms: Floats | None = None) -> Floats:
        values = X @ Z.T
        values = values.toarray() if sp.issparse(values) else np.asarray(values)
        if self.name == "rbf":
            values -= squared_norms(X)[:, None] / 2
            values -= (squared_norms(Z) if z_norms is None else z_norms) / 2
            values *= 2 * self.gamma
            np.exp(np.minimum(values, 0, out=values), out=values)
        elif self.name == "poly":
            base = self.gamma * values + self.coef0
            values = np.ones_like(base) if self.degree == 0 else base.copy()
            for _ in range(self.degree - 1):  # several times as fast as a power
                values *= base
        return values

    def times(self, X: Any, Z: Any, coefficients: Floats) -> Floats:
        """Compute K(X, Z) @ coefficients, without all of K at once."""
        if self.name == "linear":
            return np.asarray(X @ (Z.T @ coefficients))
        size, norms = max(1, BLOCK_VALUES // max(Z.shape[0], 1)), squared_norms(Z)
        blocks = (X[first : first + size] for first in range(0, X.shape[0], size))
        return np.concatenate([self.between(block, Z, norms) @ coefficients for block in blocks])


class Gram:
    """The kernel matrix of the training data. The rows used longest ago leave the cache first."""

    def __init__(self, kernel: Kernel, X: Any, cache_bytes: float) -> None:
        count = X.shape[0]
        is_dense_enough = (
            sp.issparse(X) and 30 * X.nnz > count * X.shape[1] and kernel.name != "linear"
        )
        self._X = X.toarray() if is_dense_enough else X
        if kernel.name == "rbf" and not sp.issparse(self._X):
            self._X = self._X - self._X.mean(axis=0)  # or an offset would cancel the distances
        self._kernel, self._norms = kernel, squared_norms(self._X)
        capacity = 0 if kernel.name == "linear" else int(min(cache_bytes // (8 * count), count))
        self.cache = np.empty((capacity, count))
        self._slots, self._owners = np.full(count, -1), np.full(capacity, -1)
        self._last_use, self._clock = np.zeros(capacity, np.int64), 0

    def block(self, rows: Indices) -> Floats:
        X = self._X[rows]
        X = X.toarray() if sp.issparse(X) and 30 * X.nnz > np.prod(X.shape) else X
        return self._kernel.between(X, X)

    def combine(self, rows: Indices, coefficients: Floats) -> Floats:
        """Compute coefficients @ K[rows]."""
        if self._kernel.name == "linear":
            return self._kernel.times(self._X, self._X[rows], coefficients)
        self._clock += 1
        total, slots = np.zeros(len(self._slots)), self._slots[rows]
        for slot, coefficient in zip(slots[slots >= 0], coefficients[slots >= 0], strict=True):
            total += coefficient * self.cache[slot]
        self._last_use[slots[slots >= 0]] = self._clock
        missing, size = np.flatnonzero(slots < 0), max(32, BLOCK_VALUES // len(total))
        for first in range(0, len(missing), size):
            part = missing[first : first + size]
            values = self._kernel.between(self._X[rows[part]], self._X, self._norms)
            total += coefficients[part] @ values
            self._keep(rows[part], values)
        return total

    def _keep(self, rows: Indices, values: Floats) -> None:
        slots = np.argsort(self._last_use, kind="stable")[: len(rows)]
        leaving, rows = self._owners[slots], rows[: len(slots)]
        self._slots[leaving[leaving >= 0]] = -1
        self._slots[rows], self._owners[slots], self._last_use[slots] = slots, rows, self._clock
        self.cache[slots] = values[: len(slots)]
