"""A matrix for each point, beside a loop over another solver."""

import argparse
import functools
from typing import Any

import daqp
import numpy as np
import piqp
import scipy.sparse as sp

import gpuproj
from bench.problems import application, points
from bench.timing import best_seconds, print_header, print_row

SHAPES = ((4, 2), (10, 5), (50, 2), (20, 10), (4, 20), (50, 10), (50, 20))


def by_daqp(A: Any, upper: Any, Y: Any) -> Any:
    identity, lower = np.eye(Y.shape[1]), np.full(upper.shape[1], -1e30)
    sense = np.zeros(len(lower), np.intc)
    return np.array(
        [
            daqp.solve(identity, -y, own, most, lower, sense, primal_tol=1e-9)[0]
            for own, most, y in zip(A, upper, Y, strict=True)
        ]
    )


def by_piqp(P: gpuproj.Polyhedron, entries: Any, Y: Any) -> Any:
    """For equalities and a box."""
    numbered = sp.csc_matrix(sp.csr_array((np.arange(1.0, P.A.nnz + 1), P.A.indices, P.A.indptr)))
    A, order = sp.csc_matrix(P.A), numbered.data.astype(int) - 1
    solver, X = piqp.SparseSolver(), np.empty_like(Y)
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-9
    identity = sp.identity(P.shape[1], format="csc")
    solver.setup(identity, -Y[0], A, P.row_lower.copy(), x_l=P.lower.copy(), x_u=P.upper.copy())
    for k, y in enumerate(Y):
        A.data[:] = entries[k, order]
        solver.update(c=-y, A=A)
        solver.solve()
        X[k] = solver.result.x
    return X


def compare(name: str, rival: str, theirs: Any, Y: Any, P: gpuproj.Polyhedron, **own: Any) -> None:
    ours = functools.partial(gpuproj.project, Y, P, device="cpu", workers=1, **own)
    result = ours()
    result.raise_for_status()
    micros = [1e6 * best_seconds(work) / len(Y) for work in (ours, theirs)]
    print_row(
        name,
        micros[0],
        rival,
        micros[1],
        micros[1] / micros[0],
        f"{np.abs(result.x - theirs()).max():.0e}",
    )


def run(arguments: argparse.Namespace) -> None:
    rng, count = np.random.default_rng(0), 64 if arguments.quick else 4096
    print_header("rows, variables", "gpuproj, us a point", "rival", "its us", "speed-up", "x apart")
    for m, n in SHAPES:
        A, upper, Y = (
            rng.normal(size=(count, m, n)),
            rng.uniform(0.1, 1, (count, m)),
            rng.normal(size=(count, n)),
        )
        theirs = functools.partial(by_daqp, A, upper, Y)
        compare(
            f"{m}, {n}",
            "DAQP",
            theirs,
            Y,
            gpuproj.Polyhedron(np.zeros((m, n))),
            A=A,
            row_upper=upper,
        )
    P = application("trajectory")
    Y = points(P, count // 16)
    entries = P.A.data * (1 + 0.02 * rng.normal(size=(len(Y), P.A.nnz)))
    compare("trajectory", "PIQP", functools.partial(by_piqp, P, entries, Y), Y, P, entries=entries)
