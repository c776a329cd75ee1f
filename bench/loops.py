"""Projection inside loops: what warm starts save, and minimize beside SciPy's SLSQP."""

import argparse
import functools
from typing import Any

import numpy as np
import scipy.optimize

import gpuproj
from bench.problems import application, model_files, points
from bench.timing import best_seconds, geometric_mean, print_header, print_row

STEPS, BATCH = 30, 8


def descend(P: gpuproj.Polyhedron, is_warm: bool) -> None:
    """Gradient projection on a separable quadratic, towards targets as far apart as P is wide."""
    projector = gpuproj.Projector(P, "cpu", workers=1)
    result = projector.project(points(P, BATCH))
    targets = points(P, BATCH, seed=1) * np.sqrt(np.mean(result.x**2))
    curvatures = np.linspace(0.2, 1, P.shape[1])
    for _ in range(STEPS):
        y = result.x - 0.5 * curvatures * (result.x - targets)
        result = (
            projector.project(y, result)
            if is_warm
            else gpuproj.project(y, P, device="cpu", workers=1)
        )


def warm_starts(arguments: argparse.Namespace) -> None:
    cases = {"flow": application("flow")}
    for name, path in model_files(arguments.data, 40_000).items():
        if min((P := gpuproj.Polyhedron.from_mps(path)).shape) >= 500:
            cases[name] = P
    print_header(f"{STEPS} steps on {BATCH} points", "cold, s", "warm, s", "speed-up")
    ratios = []
    for name, P in cases.items():
        cold, warm = (best_seconds(functools.partial(descend, P, on), 3, 2) for on in (False, True))
        ratios.append(cold / warm)
        print_row(name, cold, warm, cold / warm)
    print(f"{geometric_mean(ratios):.1f}x as a geometric mean")


def portfolios(assets: int, count: int = 256) -> None:
    rng, P = np.random.default_rng(0), application("portfolio", assets / 500)
    exposures = rng.normal(0, 0.1, (assets, 5))
    covariance = exposures @ exposures.T + np.diag(rng.uniform(0.01, 0.05, assets))
    returns = rng.normal(0.01, 0.005, (count, assets))

    def objective(x: Any, mean: Any) -> tuple[Any, Any]:
        risk = x @ covariance
        return (x * (risk / 2 - mean)).sum(axis=-1), risk - mean

    start, A, found = np.full((count, assets), 1 / assets), P.A.toarray(), {}
    rows = [
        scipy.optimize.LinearConstraint(A[at], P.row_lower[at], P.row_upper[at])
        for at in (slice(1), slice(1, None))
    ]
    options = {"jac": True, "method": "SLSQP", "constraints": rows, "tol": 1e-10}
    options["bounds"] = scipy.optimize.Bounds(P.lower, P.upper)

    def ours() -> None:
        found["ours"] = gpuproj.minimize(lambda X: objective(X, returns), start, P, workers=1).fun

    def theirs() -> None:
        found["theirs"] = [
            scipy.optimize.minimize(objective, start[0], (mean,), **options).fun for mean in returns
        ]

    seconds = best_seconds(ours), best_seconds(theirs)
    print_row(
        assets, *seconds, seconds[1] / seconds[0], float((found["ours"] - found["theirs"]).max())
    )


def run(arguments: argparse.Namespace) -> None:
    warm_starts(arguments)
    print_header(
        "assets, 256 problems",
        "minimize, s",
        "SLSQP, s",
        "speed-up",
        "largest excess in the objective",
    )
    for assets in (50, 100):
        portfolios(assets)
