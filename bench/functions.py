"""`gpuproj.functions` beside plain PyTorch, forward and backward, in float32."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bench.timing import best_seconds, print_header, print_row
from gpuproj import functions


def sparsemax_by_sorting(y: Tensor) -> Tensor:
    excess = y.sort(-1, descending=True).values.cumsum(-1) - 1
    level = (excess / torch.arange(1, y.shape[-1] + 1)).amax(-1, keepdim=True)
    return (y - level).clamp(0)


def top_k_by_bisection(y: Tensor, k: int = 8) -> Tensor:
    with torch.no_grad():
        level, reach = y.amin(-1, keepdim=True) - 1, y.max() - y.min() + 1
        for _ in range(24):
            reach = reach / 2
            level += reach * ((y - (level + reach)).clamp(0, 1).sum(-1, keepdim=True) > k)
    return (y - level).clamp(0, 1)


def ranks_by_pairs(y: Tensor) -> Tensor:
    return torch.sigmoid(y.unsqueeze(-1) - y.unsqueeze(-2)).sum(-1) + 0.5


def by_sinkhorn(y: Tensor) -> Tensor:
    x = y.exp()
    for _ in range(20):
        x = x / x.sum(-2, keepdim=True)
        x = x / x.sum(-1, keepdim=True)
    return x


def step(function: Callable[[Tensor], Any], y: Tensor, cotangent: Tensor) -> None:
    torch.autograd.grad(function(y), y, cotangent)


def run(arguments: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    causal, top_8 = (
        torch.full((256, 256), -torch.inf).triu(1),
        functools.partial(functions.top_k, k=8),
    )
    cases: list[tuple[str, Any, Any, Tensor]] = [
        (
            "causal attention",
            functions.sparsemax,
            sparsemax_by_sorting,
            torch.randn(32, 256, 256) + causal,
        ),
        ("sparsemax of 32 x 10", functions.sparsemax, sparsemax_by_sorting, torch.randn(32, 10)),
        ("8 of 64 experts", top_8, top_k_by_bisection, torch.randn(8192, 64)),
        ("ranks of 500", functions.soft_rank, ranks_by_pairs, 100 * torch.randn(64, 500)),
        ("transports of 4 x 4", functions.transport, by_sinkhorn, torch.randn(65536, 4, 4)),
        ("transports of 32 x 32", functions.transport, by_sinkhorn, torch.randn(256, 32, 32)),
        ("one of 4,096 x 64", functions.transport, by_sinkhorn, torch.randn(4096, 64)),
    ]
    print_header("ms", "gpuproj", "PyTorch", "speed-up")
    for name, *both, whole in cases:
        y = (whole[:4] if arguments.quick else whole).requires_grad_()
        works = (functools.partial(step, each, y, torch.randn(y.shape)) for each in both)
        own, theirs = (1e3 * best_seconds(work, 9) for work in works)
        print_row(name, own, theirs, theirs / own)
