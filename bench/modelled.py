"""`gpuproj.cvxpy.TorchLayer` on CVXPY problems, forward and backward, beside cvxpylayers."""

import argparse
import functools
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from bench.timing import best_seconds, print_header, print_row
from gpuproj.cvxpy import TorchLayer


def problems(count: int) -> Iterator[tuple[str, Any, dict[Any, Any]]]:
    """A name, a problem whose first variable is the answer, and its parameters' values."""
    rng = np.random.default_rng(0)
    x, y, most = cp.Variable(100), cp.Parameter(100), cp.Parameter(100)
    nearest = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0, x <= most, cp.sum(x) == 1])
    values = {y: 0.05 * rng.normal(size=(count, 100)), most: rng.uniform(0.02, 0.1, (count, 100))}
    yield "a capped simplex of 100", nearest, values

    gains, held, exposures = cp.Parameter(100), cp.Parameter(100), 0.1 * rng.normal(size=(5, 100))
    utility = gains @ x - cp.sum_squares(exposures @ x) - 0.5 * cp.sum_squares(x)
    trade = cp.Problem(cp.Maximize(utility), [x >= 0, cp.sum(x) == 1, cp.norm1(x - held) <= 0.3])
    values = {gains: 0.02 * rng.normal(size=(count, 100)), held: rng.dirichlet([4] * 100, count)}
    yield "100 assets with a turnover limit", trade, values

    z, A, b = cp.Variable(15), cp.Parameter((30, 15)), cp.Parameter(30)
    fit = cp.Problem(cp.Minimize(cp.sum_squares(A @ z - b) + 2 * cp.norm1(z)))
    yield (
        "a lasso of 30 x 15",
        fit,
        {A: rng.normal(size=(count, 30, 15)), b: rng.normal(size=(count, 30))},
    )


def step(layer: Any, values: list[torch.Tensor]) -> torch.Tensor:
    (x,) = layer(*values)
    torch.autograd.grad(x.square().sum(), values)
    return torch.as_tensor(x.detach())


def run(arguments: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    try:
        from cvxpylayers.torch import CvxpyLayer
    except ImportError as error:
        print(f"left out: {error}")
        CvxpyLayer = None
    print_header("ms for the batch", "gpuproj", "cvxpylayers", "speed-up", "x apart")
    for name, problem, values in problems(4 if arguments.quick else 64):
        model = problem, list(values), problem.variables()[:1]
        tensors = [torch.tensor(each, requires_grad=True) for each in values.values()]
        ours = functools.partial(step, TorchLayer(*model, device="cpu", workers=1), tensors)
        cells: list[Any] = [1e3 * best_seconds(ours), "", "", ""]
        if CvxpyLayer:
            theirs = functools.partial(step, CvxpyLayer(*model), tensors)
            millis = 1e3 * best_seconds(theirs)
            cells[1:] = millis, millis / cells[0], f"{(ours() - theirs()).abs().max():.0e}"
        print_row(name, *cells)
