"""What a small call costs in a loop, with a projector or a layer that is already set up."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import daqp
import numpy as np
import torch

import gpuproj
from bench.problems import application, model_files, points
from bench.scaling import resident_megabytes
from bench.timing import print_header, print_row
from gpuproj.torch import Projection

Step = Callable[[int], Any]
ROUNDS = 5  # in which the two take turns, so that both meet the same noise


def beside_daqp(P: gpuproj.Polyhedron, steps: int, own_matrices: bool) -> tuple[Step, Step]:
    """One point a call. DAQP keeps its model and its active set where the matrix stays."""
    Y, projector, identity = points(P, steps), gpuproj.Projector(P, "cpu"), np.eye(P.shape[1])
    matrices = np.random.default_rng(0).normal(size=(steps, *P.shape)) if own_matrices else None
    lower = np.maximum(np.r_[P.lower, P.row_lower], -1e30)
    upper = np.minimum(np.r_[P.upper, P.row_upper], 1e30)
    sense, model = np.where(lower == upper, 5, 0).astype(np.intc), daqp.Model()
    model.setup(identity, -Y[0], P.A.toarray(order="C"), upper, lower, sense)

    def ours(k: int) -> Any:
        return projector.project(Y[k], A=None if matrices is None else matrices[k]).x

    def theirs(k: int) -> Any:
        if matrices is not None:
            return daqp.solve(identity, -Y[k], matrices[k], upper, lower, sense.copy())[0]
        model.update(f=-Y[k])
        return model.solve()[0]

    np.testing.assert_allclose(ours(1), theirs(1), atol=1e-5)
    return ours, theirs


def beside_softmax(P: gpuproj.Polyhedron, steps: int, samples: int) -> tuple[Step, Step]:
    """Forward and backward in float32, with a mask for each sample."""
    layer = Projection(P, device="cpu", workers=1)
    Y = torch.randn(steps, samples, P.shape[1], generator=torch.Generator().manual_seed(0))
    upper = torch.ones(Y.shape[1:]).index_fill(1, torch.tensor([1]), 0)

    def trained(function: Callable[[torch.Tensor], Any]) -> Step:
        return lambda k: function(Y[k].detach().requires_grad_()).backward(Y[0])

    return (
        trained(lambda y: layer(y, upper=upper)),
        trained(lambda y: y.masked_fill(upper == 0, -1e9).softmax(-1)),
    )


def cases(arguments: argparse.Namespace, steps: int) -> Iterator[tuple[str, str, Step, Step]]:
    safety = gpuproj.Polyhedron(np.ones((10, 4)), -np.inf, 0.5, -1, 1)
    yield "one point with its own 10 x 4 matrix", "DAQP", *beside_daqp(safety, steps, True)
    polyhedra = {name: application(name) for name in ("tall", "dense")}
    for name, path in model_files(arguments.data).items():
        if name in ("afiro", "adlittle", "sc50a"):
            polyhedra[name] = gpuproj.Polyhedron.from_mps(path)
    for name, P in polyhedra.items():
        yield f"one point of `{name}`", "DAQP", *beside_daqp(P, steps, False)
    for name, size, samples in (
        ("simplex", 0.01, 32),
        ("simplex", 0.1, 64),
        ("birkhoff", 1 / 64, 32),
    ):
        P = application(name, size)
        yield f"`{name}`, {samples} x {P.shape[1]}", "softmax", *beside_softmax(P, steps, samples)


def microseconds(step: Step, steps: int) -> list[float]:
    times = [time.perf_counter()]
    for k in range(steps):
        step(k)
        times.append(time.perf_counter())
    return list(1e6 * np.diff(times))


def run(arguments: argparse.Namespace) -> None:
    steps = 5 if arguments.quick else 1000
    print_header("us a call", "median", "99%", "beside", "median", "99%", "speed-up", "MB grown")
    for name, rival, *both in cases(arguments, steps):
        for step in both:
            microseconds(step, steps)
        before = resident_megabytes()
        rounds = [[microseconds(step, steps) for step in both] for _ in range(ROUNDS)]
        ours, theirs = np.percentile(rounds, [50, 99], axis=(0, 2)).T
        print_row(name, *ours, rival, *theirs, theirs[0] / ours[0], resident_megabytes() - before)
