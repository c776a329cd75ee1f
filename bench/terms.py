"""Metrics, weights and penalties for each point, beside the faster of a DAQP and a PIQP loop.

OptNet's layer runs beside those of qpth and ProxSuite, where they are installed.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import daqp
import numpy as np
import piqp
import scipy.sparse as sp
import torch

import gpuproj
from bench.problems import APPLICATIONS, application, points
from bench.programs import compare_programs
from bench.timing import best_seconds, geometric_mean, print_header, print_row
from gpuproj.torch import Projection

SHAPES = ((10, 5), (20, 10), (10, 20), (50, 10), (50, 20))
Loop = Callable[[int], Any]  # solves so many of the points


def covariances(rng: np.random.Generator, count: int, n: int) -> Any:
    B = rng.normal(size=(count, n, n))
    return B @ B.swapaxes(1, 2) / n + 0.1 * np.eye(n)


def ours(Y: Any, P: gpuproj.Polyhedron, **own: Any) -> tuple[Any, float]:
    """x, and the microseconds a point, with set-up."""
    work = functools.partial(gpuproj.project, Y, P, device="cpu", workers=1, **own)
    (result := work()).raise_for_status()
    return result.x, 1e6 * best_seconds(work) / len(Y)


def compare(name: str, found: tuple[Any, float], loops: dict[str, tuple[Loop, int]]) -> None:
    x, micros = found
    times = {
        rival: 1e6 * best_seconds(functools.partial(loop, count)) / count
        for rival, (loop, count) in loops.items()
    }
    loop, count = loops[best := min(times, key=times.__getitem__)]
    apart = np.abs(loop(count) - x[:count]).max()
    print_row(name, micros, *times.values(), times[best] / micros, f"{apart:.0e}")


def tight(solver: Any) -> Any:
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-9
    return solver


def dense_qps(m: int, n: int, count: int) -> None:
    rng = np.random.default_rng(0)
    Q, A, Y = (
        covariances(rng, count, n),
        rng.normal(size=(count, m, n)),
        rng.normal(size=(count, n)),
    )
    upper, costs = rng.uniform(0.1, 1, (count, m)), -(Q @ Y[..., None])[..., 0]
    lower, sense = np.full(m, -1e30), np.zeros(m, np.intc)
    by_column = np.ascontiguousarray(A.swapaxes(1, 2))

    def by_daqp(count: int) -> Any:
        each = zip(Q[:count], costs, A, upper, strict=False)
        return np.array([daqp.solve(*data, lower, sense, primal_tol=1e-9)[0] for data in each])

    def by_piqp(count: int) -> Any:
        solver, X = tight(piqp.DenseSolver()), np.empty((count, n))
        solver.setup(Q[0].T, costs[0], G=by_column[0].T, h_u=upper[0])
        for k in range(count):
            solver.update(P=Q[k].T, c=costs[k], G=by_column[k].T, h_u=upper[k])
            solver.solve()
            X[k] = solver.result.x
        return X

    found = ours(Y, gpuproj.Polyhedron(np.zeros((m, n))), A=A, row_upper=upper, metric=Q)
    compare(f"{m} x {n}", found, {"DAQP": (by_daqp, count), "PIQP": (by_piqp, min(count, 256))})


def soft_cases(size: float, count: int) -> Iterator[tuple[str, gpuproj.Polyhedron, Any, Any]]:
    """A name, the polyhedron, the points and the penalty. Its soft rows are equalities."""
    rng, n = np.random.default_rng(0), round(1000 * size)
    jumps = rng.normal(size=(count, n)) * (rng.random((count, n)) < 0.02)
    noise = 0.3 * rng.normal(size=(count, n))
    for name, weights, clean, price in (
        ("total variation", [-1.0, 1], jumps.cumsum(axis=1), 1.0),
        ("trend filtering", [1.0, -2, 1], (0.02 * jumps).cumsum(axis=1).cumsum(axis=1), 10.0),
    ):
        m = n + 1 - len(weights)
        D = sp.diags_array(weights, offsets=range(len(weights)), shape=(m, n))
        yield name, gpuproj.Polyhedron(D, 0, 0), clean + noise, np.full(m, price)
    P = application("portfolio", size)
    (m, n), held = P.shape, gpuproj.project(points(P, 1)[0] / P.shape[1], P).x
    sides = np.r_[P.row_lower, held], np.r_[P.row_upper, held], P.lower, P.upper
    wishes = held + 2 * rng.normal(size=(count, n)) / n
    penalty = np.r_[np.full(m, np.inf), np.full(n, 1 / n)]
    yield "turnover", gpuproj.Polyhedron(sp.vstack([P.A, sp.eye_array(n)]), *sides), wishes, penalty


def with_breaches(P: gpuproj.Polyhedron, Y: Any, penalty: Any) -> dict[str, tuple[Loop, int]]:
    """The rivals take two more variables for each soft row. DAQP is stopped after a second."""
    (m, n), soft = P.shape, np.flatnonzero(penalty < np.inf)
    breaches, zeros = sp.eye_array(m, format="csc")[:, soft], np.zeros(2 * len(soft))
    A, prices = sp.hstack([P.A, breaches, -breaches], "csr"), np.tile(penalty[soft], 2)
    lower, upper = np.r_[P.lower, zeros], np.r_[P.upper, zeros + np.inf]
    hessian, equal = sp.diags_array(np.r_[np.ones(n), zeros]), P.row_lower == P.row_upper

    def by_piqp(count: int) -> Any:
        solver, X = tight(piqp.SparseSolver()), np.empty((count, n))
        rows = sp.csc_matrix(A[equal]), P.row_lower[equal], sp.csc_matrix(A[~equal])
        sides = P.row_lower[~equal], P.row_upper[~equal], lower, upper
        solver.setup(sp.csc_matrix(hessian), np.r_[-Y[0], prices], *rows, *sides)
        for k in range(count):
            solver.update(c=np.r_[-Y[k], prices])
            solver.solve()
            X[k] = solver.result.x[:n]
        return X

    def by_daqp(count: int) -> Any:
        sides = np.clip([np.r_[upper, P.row_upper], np.r_[lower, P.row_lower]], -1e30, 1e30)
        sense = np.where(sides[0] == sides[1], 5, 0).astype(np.intc)
        H, dense = hessian.toarray(), A.toarray()
        solve = functools.partial(daqp.solve, eps_prox=1e-3, primal_tol=1e-9, time_limit=1)
        return np.array(
            [solve(H, np.r_[-y, prices], dense, *sides, sense)[0][:n] for y in Y[:count]]
        )

    return {"DAQP": (by_daqp, 1), "PIQP": (by_piqp, min(len(Y), 32))}


def own_weights(size: float, count: int) -> None:
    print_header("us a point", "shared weights", "own weights", "own over shared")
    ratios = []
    for name in APPLICATIONS:
        P = application(name, size)
        Y = points(P, count)
        weights = 4 ** np.random.default_rng(0).uniform(-1, 1, Y.shape)
        shared, own = (ours(Y, P, weights=each)[1] for each in (weights[0], weights))
        ratios.append(own / shared)
        print_row(name, shared, own, ratios[-1])
    print(f"{geometric_mean(ratios):.2f} as a geometric mean")


def optnet(n: int, count: int) -> None:
    """Every sample has its own Q, p, G and h, and all of them get gradients."""
    rng, none = np.random.default_rng(0), torch.empty(0, dtype=torch.float64)
    G, inside = rng.normal(size=(count, n, n)), rng.normal(size=(count, n, 1))
    h = (G @ inside)[..., 0] + rng.random((count, n))
    data = covariances(rng, count, n), rng.normal(size=(count, n)), G, h
    layer = Projection(gpuproj.Polyhedron(np.ones((n, n))), device="cpu", workers=1)

    def by_gpuproj(Q: Any, p: Any, G: Any, h: Any) -> Any:
        return layer(torch.zeros_like(p), cost=p, metric=Q, A=G, row_upper=h)

    def by_qpth(Q: Any, p: Any, G: Any, h: Any) -> Any:
        from qpth.qp import QPFunction

        return QPFunction(verbose=-1, check_Q_spd=False)(Q, p, G, h, none, none)

    def by_proxsuite(Q: Any, p: Any, G: Any, h: Any) -> Any:
        from proxsuite.torch.qplayer import QPFunction

        return QPFunction()(Q, p, none, none, G, torch.full_like(h, -1e20), h)[0]

    def step(solve: Callable[..., Any]) -> Any:
        x = solve(*(torch.from_numpy(each).requires_grad_() for each in data))
        x.square().sum().backward()
        return x.detach()

    print_header(f"OptNet, n = {n}, {count} samples", "ms", "over gpuproj", "x apart")
    least = best_seconds(functools.partial(step, by_gpuproj))
    for name, solve in (("gpuproj", by_gpuproj), ("qpth", by_qpth), ("ProxSuite", by_proxsuite)):
        try:
            seconds = least if solve is by_gpuproj else best_seconds(functools.partial(step, solve))
        except ImportError as error:
            print(f"left out: {error}")
            continue
        apart = (step(solve) - step(by_gpuproj)).abs().max()
        print_row(name, 1e3 * seconds, seconds / least, f"{apart:.0e}")


def run(arguments: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    size, count = (0.05, 16) if arguments.quick else (1, 512)
    titles = "gpuproj", "DAQP", "PIQP", "speed-up", "x apart"
    print_header("us a QP with its own metric and matrix", *titles)
    for m, n in SHAPES:
        dense_qps(m, n, 8 * count)
    own_weights(size, count)
    print_header("us a point with soft rows", *titles)
    for name, P, Y, penalty in soft_cases(size, count // 2):
        compare(name, ours(Y, P, penalty=penalty), with_breaches(P, Y, penalty))
    compare_programs(size, count // 8)
    optnet(5 if arguments.quick else 50, count // 4)
