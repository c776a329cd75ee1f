"""The set methods beside their peers: alternating projections, Clarabel, and each other."""

import argparse
import functools
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from bench.solvers import clarabel_settings, conic_form
from bench.timing import best_seconds, print_header, print_row
from gpuproj import Polyhedron
from gpuproj.sets import Ball, Box, find_point, nearest_point


def ball_and_polyhedron_by_clarabel(x0: Any, ball: Ball, P: Polyhedron) -> Any:
    (A, b, cones), n = conic_form(P), len(x0)
    A = sp.csc_matrix(sp.vstack([A, sp.csr_array((1, n)), sp.eye_array(n)]))
    data = A, np.r_[b, ball.radius, ball.center], [*cones, clarabel.SecondOrderConeT(n + 1)]
    solver = clarabel.DefaultSolver(
        sp.identity(n, format="csc"), -x0, *data, clarabel_settings(1e-10)
    )
    return np.array(solver.solve().x)


def tomography(side: int, angles: int = 8) -> Polyhedron:
    """Sums of a disc's pixels along strips at several angles, each known to within 0.05."""
    across, down = (np.indices((side, side)).reshape(2, -1) + 0.5) - side / 2
    image = 0.2 + 0.6 * (np.hypot(across - 1, down) < side / 3)
    strips = [
        np.floor(across * np.cos(t) + down * np.sin(t)) for t in np.arange(angles) * np.pi / angles
    ]
    A = np.vstack([strip == np.unique(strip)[:, None] for strip in strips])
    return Polyhedron(A, A @ image - 0.05, A @ image + 0.05)


def two_circles() -> None:
    circles, corner = [Ball([2.9, 0], 3), Ball([-2.9, 0], 3)], np.array([0, np.sqrt(0.59)])
    print_header("two circles", "iterations", "distance to the solution")
    for solve in (nearest_point, find_point):
        result = solve([0, 10], circles)
        print_row(solve.__name__, result.iterations, float(np.linalg.norm(result.x - corner)))
    x = np.array([0.0, 10])
    for ball in circles * 100:
        x = ball.center + (x - ball.center) * min(
            1, ball.radius / float(np.linalg.norm(x - ball.center))
        )
    print_row("alternating projections", 200, float(np.linalg.norm(x - corner)))


def run(arguments: argparse.Namespace) -> None:
    two_circles()
    rng = np.random.default_rng(0)
    print_header(
        "a ball and n / 2 dense rows",
        "iterations",
        "nearest_point, ms",
        "Clarabel, ms",
        "answers differ by",
    )
    for n in (10, 100, 300):
        P, ball = (
            Polyhedron(rng.normal(size=(n // 2, n)), row_upper=rng.random(n // 2)),
            Ball(np.zeros(n), 1),
        )
        x0 = 3 * rng.normal(size=n) / np.sqrt(n)
        ours, theirs = (
            functools.partial(nearest_point, x0, [ball, P]),
            functools.partial(ball_and_polyhedron_by_clarabel, x0, ball, P),
        )
        times = (1e3 * best_seconds(work) for work in (ours, theirs))
        print_row(f"n = {n}", ours().iterations, *times, float(np.abs(ours().x - theirs()).max()))
    print_header("tomography, 16 by 16", "status", "steps", "ms")
    for method in ("art3", "extended-art", "qp"):
        find = functools.partial(find_point, np.zeros(256), [tomography(16), Box(0, 1)], method)
        print_row(method, find().status.name, find().iterations, 1e3 * best_seconds(find))
