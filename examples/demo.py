"""Project 2,000 noisy matrices onto the doubly stochastic ones."""

import numpy as np
import scipy.sparse as sp

import gpuproj

k = 32
row_sums = sp.kron(sp.identity(k), np.ones((1, k)))
column_sums = sp.kron(np.ones((1, k)), sp.identity(k))
P = gpuproj.Polyhedron(sp.vstack([row_sums, column_sums]), row_lower=1, row_upper=1, lower=0)

Y = np.random.default_rng(0).normal(size=(2000, k * k))
result = gpuproj.project(Y, P, progress=True)
result.raise_for_status()

print(P)
print(result)
print(f"{len(Y) / result.stats.seconds['total']:,.0f} points a second on {result.stats.device}")
print(f"largest KKT error: {result.error.max():.1e}")
