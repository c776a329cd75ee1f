"""Convex programs that are no plain projections, beside a PIQP loop on the best form of each."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import piqp
import scipy.sparse as sp

import gpuproj
from bench.problems import application
from bench.timing import best_seconds, geometric_mean, print_header, print_row


class Program(NamedTuple):
    """A batch that minimizes ½ xᵀQx + cost · x. Q is a `LowRank`, weights, or a dense matrix."""

    name: str
    P: gpuproj.Polyhedron
    Q: Any
    costs: Any


def programs(size: float, count: int) -> Iterator[Program]:
    rng, n = np.random.default_rng(0), round(1000 * size)
    budget = gpuproj.Polyhedron(np.ones((1, n)), 1, 1, 0, 30 / n)
    model = gpuproj.LowRank(rng.uniform(0.2, 1, n), 0.1 * rng.normal(size=(n, 12)))
    returns = 0.02 * rng.normal(size=(count, n))
    yield Program("a factor model", budget, model, -returns)
    half = gpuproj.Polyhedron(np.ones((1, n // 2)), 1, 1, 0, 30 / n)
    covariance = np.cov(rng.normal(size=(n // 2, n)) + rng.normal(size=n) / 2)
    yield Program("a dense covariance", half, covariance, -returns[:, : n // 2])
    for name, family, share in (
        ("a flow with unweighted arcs", "flow", 0.3),
        ("control with unweighted states", "trajectory", 0.5),
        ("linear assignments", "birkhoff", 1),
    ):
        P = application(family, size)
        P = gpuproj.Polyhedron(
            P.A, P.row_lower, P.row_upper, P.lower.clip(-50), P.upper.clip(None, 50)
        )
        weights = 1.0 * (rng.random(P.shape[1]) >= share)
        yield Program(name, P, weights, rng.normal(size=(count, P.shape[1])))


def value_of(program: Program, X: Any) -> Any:
    Q = program.Q
    if isinstance(Q, gpuproj.LowRank):
        pull = X * Q.diagonal + X @ Q.factor @ Q.factor.T
    else:
        pull = X @ Q if Q.ndim == 2 else X * Q
    return (X * (0.5 * pull + program.costs)).sum(axis=1)


def by_piqp(program: Program) -> Any:
    """A factor gets variables of its own, and a dense matrix the dense solver."""
    (_, P, Q, costs), rank = program, 0
    A, sides = P.A, (P.row_lower, P.row_upper, P.lower, P.upper)
    if isinstance(Q, gpuproj.LowRank):
        rank = Q.factor.shape[1]
        A = sp.block_array([[A, None], [Q.factor.T, -sp.eye_array(rank)]], format="csr")
        ends = zip(sides, (0, 0, -np.inf, np.inf), strict=True)
        sides = tuple(np.r_[side, np.full(rank, end)] for side, end in ends)
        Q, costs = np.r_[Q.diagonal, np.ones(rank)], np.pad(costs, ((0, 0), (0, rank)))
    is_dense, equal = Q.ndim == 2, sides[0] == sides[1]
    form = (lambda M: sp.csr_array(M).toarray("F")) if is_dense else sp.csc_matrix
    solver = piqp.DenseSolver() if is_dense else piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-9
    rows = form(A[equal]), sides[0][equal], form(A[~equal]), sides[0][~equal], sides[1][~equal]
    solver.setup(form(Q if is_dense else sp.diags_array(Q)), costs[0], *rows, *sides[2:])
    X = np.empty(program.costs.shape)
    for x, cost in zip(X, costs, strict=True):
        solver.update(c=cost)
        solver.solve()
        x[:] = solver.result.x[: len(x)]
    return X


def by_gpuproj(program: Program) -> Any:
    _, P, Q, costs = program
    norm = {"weights" if np.ndim(Q) == 1 else "metric": Q}
    result = gpuproj.project(0 * costs, P, device="cpu", workers=1, cost=costs, **norm)
    result.raise_for_status()
    return result.x


def compare_programs(size: float, count: int) -> None:
    print_header("ms a program", "gpuproj", "PIQP", "speed-up", "values apart")
    ratios = []
    for program in programs(size, count):
        solvers = by_gpuproj, by_piqp
        values = [value_of(program, solve(program)) for solve in solvers]
        own, theirs = (best_seconds(functools.partial(each, program)) / count for each in solvers)
        ratios.append(theirs / own)
        apart = np.abs(values[0] / values[1] - 1).max()
        print_row(program.name, 1e3 * own, 1e3 * theirs, ratios[-1], f"{apart:.0e}")
    print(f"{geometric_mean(ratios):.2f}x as a geometric mean")
