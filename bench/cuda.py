"""The CUDA engine on real hardware. The design targets are 60% of peak bandwidth and 3x cupyx."""

import argparse
import functools
from typing import Any

import numpy as np

import gpuproj
from bench.cupyx_baseline import baseline_sparsa
from bench.problems import APPLICATIONS, application, points
from bench.timing import best_seconds, print_header, print_row
from gpuproj._cuda.runtime import load_cupy


def bytes_per_step(P: gpuproj.Polyhedron) -> int:
    """The model of docs/gpu.md, for one point in float64 with shared bounds."""
    m, n = P.shape
    return 8 * (3 * n + 10 * m)


def measure(cupy: Any, P: gpuproj.Polyhedron, count: int, repeats: int) -> list[object]:
    Y = points(P, count)
    resident = cupy.asarray(Y)
    gpu, double, cpu = (
        gpuproj.Projector(P, "cuda"),
        gpuproj.Projector(P, "cuda", precision="double"),
        gpuproj.Projector(P, "cpu"),
    )

    def baseline() -> Any:
        return baseline_sparsa(P, resident, 1e-9)[:1].get()

    first, exact = gpu.project(Y), double.project(resident)  # these also compile the kernels
    is_right = np.abs(baseline() - first.x[:1]).max() < 1e-5
    works: list[Any] = [
        functools.partial(p.project, batch) for p, batch in ((gpu, resident), (gpu, Y), (cpu, Y))
    ]
    on_device, from_host, on_cpu, by_cupyx = (
        best_seconds(work, repeats) for work in (*works, baseline)
    )

    # Without overlap, the stages would take their sum.
    stages = gpu.project(Y).stats.seconds
    total = stages.pop("total")
    attributes = cupy.cuda.Device().attributes
    peak = 2e3 * attributes["MemoryClockRate"] * attributes["GlobalMemoryBusWidth"] / 8
    iterating = double.project(resident).stats.seconds["device"]
    traffic = int(exact.stats.sparsa_iterations.sum()) * bytes_per_step(P)
    return [
        count / on_device,
        count / from_host,
        sum(stages.values()) / total,
        f"{traffic / iterating / peak:.0%}",
        on_cpu / on_device,
        by_cupyx / on_device if is_right else "-",
        f"{np.mean(first.stats.stage == 'device'):.0%}",
    ]


def run(arguments: argparse.Namespace) -> None:
    cupy = load_cupy()
    print(cupy.cuda.runtime.getDeviceProperties(0)["name"].decode())
    rates = "points a second, resident", "from the host"
    print_header(
        "polyhedron",
        "batch",
        *rates,
        "gain from overlap",
        "of peak bandwidth",
        "over the CPU",
        "over cupyx",
        "on the device",
    )
    for name in ["birkhoff"] if arguments.quick else APPLICATIONS:
        P = application(name, 0.02 if arguments.quick else 1)
        for count in (4,) if arguments.quick else (64, 1024, 16384):
            print_row(name, count, *measure(cupy, P, count, 1 if arguments.quick else 5))
