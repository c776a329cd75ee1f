"""The CUDA engine on real hardware. It writes one report, for its owner to send back."""

import argparse
import contextlib
import functools
from typing import Any

import numpy as np

import gpuproj
from bench.cupyx_baseline import baseline_sparsa
from bench.kernel_models import kernel_rows
from bench.problems import APPLICATIONS, application, points
from bench.timing import best_seconds, print_header, print_row
from gpuproj._cli import main
from gpuproj._cuda.gpu import gpu_numbered
from gpuproj._cuda.runtime import load_cupy


def measure(cupy: Any, P: gpuproj.Polyhedron, count: int, repeats: int) -> list[object]:
    Y = points(P, count)
    resident = cupy.asarray(Y)
    gpu, cpu = gpuproj.Projector(P, "cuda"), gpuproj.Projector(P, "cpu")

    def baseline() -> Any:
        return baseline_sparsa(P, resident, 1e-9)[:1].get()

    first = gpu.project(Y)  # it also compiles the kernels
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
    return [
        count / on_device,
        count / from_host,
        sum(stages.values()) / total,
        on_cpu / on_device,
        by_cupyx / on_device if is_right else "-",
        f"{np.mean(first.stats.stage == 'device'):.0%}",
    ]


def step_seconds(cupy: Any, P: gpuproj.Polyhedron, count: int, repeats: int) -> list[float]:
    """A projection and its gradient: waited for, queued, and replayed as a graph."""
    projector, stream = gpuproj.Projector(P, "cuda"), cupy.cuda.Stream(non_blocking=True)

    def step(waits: bool) -> Any:
        return projector.vjp(projector.project(Y, wait=waits), Y)

    def drained(work: Any) -> float:
        return best_seconds(lambda: (work(), stream.synchronize()), repeats)

    with stream:
        Y = cupy.asarray(points(P, count).astype(np.float32))
        step(True)
        step(False)
        stream.begin_capture()
        step(False)
        graph = stream.end_capture()
        works = lambda: step(True), lambda: step(False), lambda: graph.launch(stream)
        return list(map(drained, works))


def write_report(cupy: Any, is_quick: bool) -> None:
    names = ["simplex", "birkhoff", "isotonic"] if is_quick else APPLICATIONS
    polyhedra = {name: application(name, 0.03 if is_quick else 1) for name in names}
    counts = (4,) if is_quick else (64, 1024, 16384)
    print("```")
    main(["doctor"])
    print("```")
    rates = "points a second, resident", "from the host"
    ratios = "gain from overlap", "over the CPU", "over cupyx"
    print_header("polyhedron", "batch", *rates, *ratios, "on the device")
    for name, P in polyhedra.items():
        for count in counts:
            print_row(name, count, *measure(cupy, P, count, 1 if is_quick else 5))
    print_header("polyhedron", "batch", "a step, ms", "gain from wait=False", "from a graph")
    for name, P in polyhedra.items():
        for count in counts[:2]:
            waited, *others = step_seconds(cupy, P, count, 1 if is_quick else 20)
            print_row(name, count, 1e3 * waited, *(waited / each for each in others))
    print_header("polyhedron", "batch", "kernels", "ms", "by their own model")
    for name, P in polyhedra.items():
        for count in counts:
            for row in kernel_rows(gpu_numbered(cupy, 0), P, cupy.asarray(points(P, count))):
                print_row(name, count, *row)


def run(arguments: argparse.Namespace) -> None:
    cupy, path = load_cupy(), arguments.out / "cuda-report.md"
    print(f"Writing {path}, a row at a time.")
    with path.open("w") as report, contextlib.redirect_stdout(report):
        write_report(cupy, arguments.quick)
    print(path.read_text())
