"""Basis pursuit denoising as a projection: (1.7) and (1.8) of Hager and Zhang.

The c that minimizes |A'c - y|^2 / 2 + sigma |c|_1 is minus the multiplier of the projection of y
onto the set where |A x| <= sigma. Each sigma is one point of the batch, with its own bounds.
"""

import matplotlib.pyplot as plt
import numpy as np

import gpuproj

rng = np.random.default_rng(0)
A = rng.normal(size=(256, 80)) / np.sqrt(80)
signal = np.zeros(256)
signal[rng.choice(256, 8, replace=False)] = rng.choice([-1, 1], 8) * rng.uniform(1, 2, 8)
y = signal @ A + 0.02 * rng.normal(size=80)

sigmas = np.geomspace(0.005, 1, 16)[:, None]
result = gpuproj.project(y, gpuproj.Polyhedron(A), row_lower=-sigmas, row_upper=sigmas)
estimates = -result.multipliers
errors = np.linalg.norm(estimates - signal, axis=1) / np.linalg.norm(signal)
best = errors.argmin()
print(f"sigma = {sigmas[best, 0]:.3f} recovers the signal to {errors[best]:.1%}")

plt.stem(estimates[best], markerfmt=" ", basefmt=" ", label="estimate")
plt.plot(
    np.flatnonzero(signal), signal[signal != 0], "o", fillstyle="none", color="C1", label="signal"
)
plt.gca().set(xlabel="index", ylabel="coefficient")
plt.legend()
plt.savefig("basis_pursuit.png")
plt.close()
