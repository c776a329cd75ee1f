"""Projection inside loops: what warm starts save, and minimize beside SciPy's methods."""

import argparse
import functools
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

import gpuproj
from bench.objectives import OBJECTIVES, Objective
from bench.problems import application, model_files, points
from bench.timing import best_seconds, geometric_mean, print_header, print_row

STEPS, BATCH = 30, 8
SCIPY_ROWS = 2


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
    cases = {"flow": application("flow", 0.1 if arguments.quick else 1)}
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


def by_scipy(objective: Objective, start: Any, method: str, **options: Any) -> Any:
    """The values of the first rows. It gets only the equalities that are independent."""
    P, A = objective.P, objective.P.A.toarray()
    equal = np.flatnonzero(P.row_lower == P.row_upper)
    if len(equal):
        order = scipy.linalg.qr(A[equal].T, pivoting=True)[2]
        equal = equal[order[: np.linalg.matrix_rank(A[equal])]]
    groups = [at for at in (equal, np.flatnonzero(P.row_lower < P.row_upper)) if len(at)]
    rows = [
        scipy.optimize.LinearConstraint(A[at], P.row_lower[at], P.row_upper[at]) for at in groups
    ]
    bounds = scipy.optimize.Bounds(P.lower, P.upper, keep_feasible=True)
    solve = functools.partial(
        scipy.optimize.minimize, jac=True, bounds=bounds, constraints=rows, **options
    )
    return [solve(objective.fun, start, (row,), method).fun for row in objective.data[:SCIPY_ROWS]]


def by_gpuproj(objective: Objective, start: Any, method: str, has_hints: bool = False) -> Any:
    data = objective.data
    hints = (lambda X: objective.curvatures(X, data)) if has_hints else None
    starts = np.tile(start, (len(data), 1))
    options: dict[str, Any] = {
        "device": "cpu",
        "workers": 1,
        "hess_diagonal": hints,
        "time_limit": 10,
    }
    return gpuproj.minimize(
        lambda X: objective.fun(X, data), starts, objective.P, method, **options
    ).fun


def objectives(arguments: argparse.Namespace) -> None:
    """A dash means that a value is over 1e-6 of the way from the least that any method found."""
    solvers: dict[str, Any] = {
        "auto": functools.partial(by_gpuproj, method="auto"),
        "with hess_diagonal": functools.partial(by_gpuproj, method="auto", has_hints=True),
        "spg": functools.partial(by_gpuproj, method="spg"),
        "SLSQP": functools.partial(by_scipy, method="SLSQP", tol=1e-11, options={"maxiter": 1000}),
        "trust-constr": functools.partial(by_scipy, method="trust-constr", tol=1e-9),
    }
    if arguments.quick:
        del solvers["trust-constr"]
    print_header("ms a row", *solvers)
    for make in OBJECTIVES[: 1 if arguments.quick else None]:
        objective = make(np.random.default_rng(0), 4 if arguments.quick else 64)
        start = gpuproj.project(np.full(objective.P.shape[1], 0.5), objective.P).x
        runs = [functools.partial(solve, objective, start) for solve in solvers.values()]
        values = [each() for each in runs]
        least = np.nanmin([each[:SCIPY_ROWS] for each in values], axis=0)
        way = objective.fun(start, objective.data[:SCIPY_ROWS])[0] - least
        times = [
            1e3 * best_seconds(run, 3, 1) / len(found)
            if (found[:SCIPY_ROWS] - least <= 1e-6 * way).all()
            else "-"
            for run, found in zip(runs, values, strict=True)
        ]
        print_row(make.__name__, *times)


def run(arguments: argparse.Namespace) -> None:
    objectives(arguments)
    warm_starts(arguments)
