"""Train a network through the layer on the QP of Donti, Rolnick and Kolter (2021), "DC3".

It maps b to an x with A x = b and G x <= h that makes x'Qx / 2 + p'x small. Their seed and their
order of draws give their data, and the last 833 samples are their test set.
"""

import argparse
import time
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch

import gpuproj
from bench.timing import print_header, print_row
from gpuproj.torch import Projection

VARIABLES, ROWS, SAMPLES, TRAINING, TESTING = 100, 50, 10_000, 8334, 833
PUBLISHED = {"DC3, from the paper": -13.46, "the optimum, from the paper": -15.05}


class Task:
    def __init__(self) -> None:
        draws = np.random.RandomState(17)
        self.q, self.p = draws.random(VARIABLES), draws.random(VARIABLES)
        A, self.B = draws.normal(size=(ROWS, VARIABLES)), draws.uniform(-1, 1, (SAMPLES, ROWS))
        G = draws.normal(size=(ROWS, VARIABLES))
        self.h = np.abs(G @ np.linalg.pinv(A)).sum(axis=1)
        self.P = gpuproj.Polyhedron(np.vstack([A, G]))

    def bounds(self, b: Any) -> dict[str, Any]:
        return {"row_lower": np.c_[b, 0 * b - np.inf], "row_upper": np.c_[b, 0 * b + self.h]}

    def value(self, x: torch.Tensor) -> torch.Tensor:
        return (x * (0.5 * x * torch.from_numpy(self.q) + torch.from_numpy(self.p))).sum(1).mean()

    def optimum(self) -> float:
        bounds = self.bounds(self.B[-TESTING:])
        found = gpuproj.project(0 * self.p, self.P, weights=self.q, cost=self.p, **bounds)
        found.raise_for_status()
        return float(self.value(torch.from_numpy(found.x)))


def train(task: Task, backward: str, steps: int) -> tuple[dict[int, float], float]:
    """The test objective by step, and the seconds that the steps took."""
    torch.manual_seed(0)
    nn, rng, curve, seconds = torch.nn, np.random.default_rng(0), {}, 0.0
    hidden = nn.Linear(ROWS, 200), nn.ReLU(), nn.Linear(200, 200), nn.ReLU()
    network = nn.Sequential(*hidden, nn.Linear(200, VARIABLES)).double()
    layer = Projection(task.P, backward=backward, device="cpu", workers=1)
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)

    def loss(b: Any) -> torch.Tensor:
        return task.value(layer(network(torch.from_numpy(b)), **task.bounds(b)))

    for step in range(1, steps + 1):
        start = time.perf_counter()
        optimizer.zero_grad()
        loss(task.B[rng.integers(TRAINING, size=200)]).backward()
        optimizer.step()
        seconds += time.perf_counter() - start
        if step % 20 == 0:
            curve[step] = loss(task.B[-TESTING:]).item()
    return curve, seconds


def run(arguments: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    task, steps = Task(), 20 if arguments.quick else 500
    figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
    print_header("DC3's QP", "test objective", "gap in %", "seconds to train")
    least = task.optimum()
    for name, value in (PUBLISHED | {"the optimum, by `project`": least}).items():
        print_row(name, f"{value:.3f}", "", "")
    for backward in ("exact", "inward"):
        curve, seconds = train(task, backward, steps)
        gaps = [100 * (1 - value / least) for value in curve.values()]
        print_row(backward, f"{curve[steps]:.3f}", gaps[-1], seconds)
        axes.semilogy(list(curve), gaps, label=f'backward="{backward}"')
    axes.set(xlabel="training step", ylabel="gap to the optimum, %")
    axes.legend(frameon=False)
    figure.savefig(arguments.out / "training.png", dpi=100)
