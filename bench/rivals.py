"""Points a second beside other solvers, at equal accuracy, on one core and with set-up included.

Every solver gets the loosest tolerance, from 1e-9 down, at which its x is within 1e-6 of the
reference, relative to its size. The reference is gpuproj's certified answer at 1e-13.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import gpuproj
from bench.problems import APPLICATIONS, application, model_files, points
from bench.solvers import RIVALS
from bench.timing import best_seconds, geometric_mean, print_header, print_row

ACCURACY = 1e-6
LARGEST_FILE_BYTES = 15_000
SECONDS = 1.0  # for one run: a slow solver gets fewer points


def by_gpuproj(P: gpuproj.Polyhedron, Y: Any, tol: float) -> Any:
    return gpuproj.project(Y, P, device="cpu", workers=1, tol=tol).x


def rate(
    solve: Callable[..., Any], P: gpuproj.Polyhedron, Y: Any, reference: Any, repeats: int
) -> float:
    """Points a second, or 0 where no tolerance reaches the accuracy."""
    for tol in (1e-9, 1e-11, 1e-13):
        start = time.perf_counter()
        X = solve(P, Y[:4], tol)
        seconds = time.perf_counter() - start
        if np.abs(X - reference).max() <= ACCURACY * max(np.abs(reference).max(), 1):
            count = (
                len(Y) if solve is by_gpuproj else int(np.clip(4 * SECONDS / seconds, 4, len(Y)))
            )
            return count / best_seconds(
                functools.partial(solve, P, Y[:count], tol), repeats, SECONDS
            )
        if seconds > 5 * SECONDS:
            break
    return 0.0


def plot_profile(names: list[str], rates: Any, path: Path) -> None:
    """Dolan and More's: the share of cases that a solver does within a factor of the best."""
    slowdowns = rates.max(axis=1, keepdims=True) / np.maximum(rates, 1e-300)
    factors = np.geomspace(1, 1000, 400)
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for name, column in zip(names, slowdowns.T, strict=True):
        axes.semilogx(factors, (column <= factors[:, None]).mean(axis=1), label=name)
    axes.set(
        xlabel="time, as a multiple of the fastest solver's",
        ylabel=f"share of {len(rates)} polyhedra",
    )
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)
    plt.close(figure)


def run(arguments: argparse.Namespace) -> None:
    size, batch, repeats = (0.03, 8, 1) if arguments.quick else (1, 512, 3)
    cases = {name: (application(name, size), batch) for name in APPLICATIONS}
    for name, path in model_files(arguments.data, LARGEST_FILE_BYTES).items():
        cases[name] = gpuproj.Polyhedron.from_mps(path), 64
    solvers, table = {"gpuproj": by_gpuproj, **RIVALS}, []
    print_header("points a second", *solvers, "over the best other")
    for name, (P, count) in cases.items():
        Y = points(P, count)
        reference = by_gpuproj(P, Y[:4], 1e-13)
        table.append([rate(solve, P, Y, reference, repeats) for solve in solvers.values()])
        ours, *others = table[-1]
        print_row(
            name, *(each or "-" for each in table[-1]), ours / max(others) if max(others) else "-"
        )
    ratios = [row[0] / max(row[1:]) for row in table if row[0] and max(row[1:])]
    print(
        f"{geometric_mean(ratios):.1f}x the best other solver, as a geometric mean of {len(ratios)}"
    )
    plot_profile(list(solvers), np.array(table), arguments.out / "profile.png")
