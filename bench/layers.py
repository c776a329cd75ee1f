"""Forward plus backward through the projection, beside the other layers that are installed.

They are not among the development requirements: pip install proxsuite cvxpylayers qpth moreau qpax.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

import gpuproj
from bench.problems import application, points
from bench.solvers import stacked
from bench.timing import best_seconds, geometric_mean, print_header, print_row
from gpuproj.torch import Projection

Layer = Callable[[torch.Tensor], torch.Tensor]
Step = Callable[[Any], Any]  # forward plus backward
POINTS = 128


def standard_form(P: gpuproj.Polyhedron) -> list[Any]:
    """G, h, A and b, with the equalities that are independent."""
    matrix, lower, upper = stacked(P)
    matrix, equal = matrix.toarray(), lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    kept = np.flatnonzero(equal)[: np.linalg.matrix_rank(matrix[equal]) if equal.any() else 0]
    G, h = np.vstack([matrix[above], -matrix[below]]), np.r_[upper[above], -lower[below]]
    return [torch.tensor(part) for part in (G, h, matrix[kept], upper[kept])]


def qpth_layer(P: gpuproj.Polyhedron) -> Layer:
    from qpth.qp import QPFunction

    data, identity = standard_form(P), torch.eye(P.shape[1], dtype=torch.float64)
    return lambda y: QPFunction(verbose=-1, check_Q_spd=False)(identity, -y, *data)


def proxsuite_layer(P: gpuproj.Polyhedron) -> Layer:
    from proxsuite.torch.qplayer import QPFunction

    (G, h, A, b), identity = standard_form(P), torch.eye(P.shape[1], dtype=torch.float64)
    return lambda y: QPFunction()(identity, -y, A, b, G, torch.full_like(h, -1e20), h)[0]


def cvxpy_layer(P: gpuproj.Polyhedron) -> Layer:
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    G, h, A, b = (part.numpy() for part in standard_form(P))
    x, y = cvxpy.Variable(P.shape[1]), cvxpy.Parameter(P.shape[1])
    constraints = [G @ x <= h, *([A @ x == b] if len(b) else [])]
    layer = CvxpyLayer(
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - y)), constraints), [y], [x]
    )
    return lambda batch: layer(batch)[0]


def moreau_layer(P: gpuproj.Polyhedron) -> Layer:
    import moreau
    from moreau.torch import Solver

    G, h, A, b = standard_form(P)
    rows, n = sp.csr_array(torch.vstack([A, G]).numpy()), P.shape[1]
    pattern = [np.arange(n + 1), np.arange(n), rows.indptr, rows.indices]
    solver = Solver(
        n,
        rows.shape[0],
        *(torch.tensor(part, dtype=torch.int64) for part in pattern),
        cones=moreau.Cones(num_zero_cones=len(b), num_nonneg_cones=len(h)),
        settings=moreau.Settings(device="cpu", batch_size=POINTS),
    )
    ones, entries = torch.ones(n, dtype=torch.float64), torch.tensor(rows.data)
    sides = torch.cat([b, h]).repeat(POINTS, 1)
    return lambda y: solver.solve(ones, entries, -y, sides).x


def qpax_step(P: gpuproj.Polyhedron) -> Step:
    import jax
    import qpax

    jax.config.update("jax_enable_x64", True)
    G, h, A, b = (part.numpy() for part in standard_form(P))
    solve: Any = jax.vmap(lambda y: qpax.solve_qp_primal(np.eye(P.shape[1]), -y, A, b, G, h))
    gradient = jax.jit(jax.grad(lambda Y: (solve(Y) ** 2).sum()))
    gradient(points(P, POINTS)).block_until_ready()  # its compilation is not timed
    return lambda Y: gradient(Y).block_until_ready()


def torch_step(make: Callable[[gpuproj.Polyhedron], Layer], P: gpuproj.Polyhedron) -> Step:
    return functools.partial(forward_and_backward, make(P))


def forward_and_backward(layer: Layer, Y: Any) -> None:
    (layer(torch.tensor(Y, requires_grad=True)) ** 2).sum().backward()


def run(arguments: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    layers: dict[str, Callable[[gpuproj.Polyhedron], Layer]] = {
        "gpuproj": functools.partial(Projection, workers=1),
        "qpth": qpth_layer,
        "ProxSuite": proxsuite_layer,
        "cvxpylayers": cvxpy_layer,
        "Moreau": moreau_layer,
    }
    makers: dict[str, Any] = {
        name: functools.partial(torch_step, make) for name, make in layers.items()
    }
    makers["qpax"] = qpax_step
    ratios = []
    print_header(f"ms for {POINTS} points", *makers, "over the best other")
    for name, size in (
        ("simplex", 0.1),
        ("birkhoff", 0.1),
        ("dense", 1),
        ("portfolio", 0.2),
        ("trajectory", 0.3),
    ):
        P = application(name, size)
        Y, times = points(P, POINTS), list[float]()
        for make in makers.values():
            try:
                times.append(1e3 * best_seconds(functools.partial(make(P), Y)))
            except Exception as error:
                print(f"left out: {error!r}"[:200])
                times.append(np.inf)
        ratios.append(min(times[1:]) / times[0])
        print_row(f"{name}, n = {P.shape[1]}", *times, ratios[-1])
    print(f"{geometric_mean(ratios):.1f}x as a geometric mean")
