"""An efficient frontier: 64 portfolio problems, each with its own risk aversion, in one call."""

import matplotlib.pyplot as plt
import numpy as np

import gpuproj

rng = np.random.default_rng(0)
assets, sectors = 40, 5
exposures = rng.normal(0.08, 0.08, (assets, 3))
covariance = exposures @ exposures.T + np.diag(rng.uniform(0.01, 0.05, assets))
returns = 0.3 * np.sqrt(np.diag(covariance)) + rng.normal(0, 0.02, assets)

# Fully invested, at most 30% in a sector, and at most 10% in an asset.
membership = np.arange(assets) % sectors == np.arange(sectors)[:, None]
P = gpuproj.Polyhedron.from_qp(membership, 0.3, np.ones(assets), 1, lb=0, ub=0.1)
aversions = np.geomspace(0.3, 100, 64)[:, None]


def disutility(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    risk = aversions * (weights @ covariance)
    return (weights * (risk / 2 - returns)).sum(axis=1), risk - returns


result = gpuproj.minimize(disutility, np.zeros((64, assets)), P)
print(result.message, f"It took {result.nfev} evaluations of the batch.")

volatilities = np.sqrt(((result.x @ covariance) * result.x).sum(axis=1))
plt.plot(volatilities, result.x @ returns, "o-", markersize=3, label="efficient portfolios")
plt.plot(np.sqrt(np.diag(covariance)), returns, ".", color="gray", label="single assets")
plt.gca().set(xlabel="volatility", ylabel="expected return")
plt.legend()
plt.savefig("efficient_frontier.png")
plt.close()
