"""The host's time for a step of the PyTorch layer, on the stand-in and with idle kernels.

Run it by `python -m cuda_tests.host_time`. The stand-in's own callbacks count toward it.
"""

import functools
import os
import timeit

import torch
from cuda_tests import posing, stand_in
from cuda_tests.training_steps import CASES, draw

from bench.timing import print_header, print_row
from gpuproj.torch import Projection


def step(layer, y, cotangent, own):
    torch.autograd.grad(layer(y, **own), y, cotangent)


if __name__ == "__main__":
    stand_in.install()
    print_header("layer", "ms a step, with wait=False", "launches")
    for case in CASES:
        P, tensors = draw(case, 0)
        y, cotangent = tensors.pop("y"), tensors.pop("cotangent").detach()
        own = {name: each.detach() for name, each in tensors.items()}
        work = functools.partial(step, Projection(P, wait=False), y, cotangent, own)
        with posing.on_device(0, is_checked=False), posing.new_stream():
            stand_in.is_idle = False
            work()
            stand_in.launches.clear()
            work()
            stand_in.is_idle = True
            seconds = min(timeit.repeat(work, number=200, repeat=9)) / 200
        print_row(case.__name__, 1e3 * seconds, len(stand_in.launches))
    os._exit(0)
