"""The CUDA engine on real hardware. It writes one report, for its owner to send back."""

import argparse
import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpuproj
from bench.cupyx_baseline import baseline_sparsa
from bench.kernel_models import kernel_rows
from bench.problems import APPLICATIONS, application, points
from bench.timing import best_seconds, print_header, print_row
from gpuproj._cli import main
from gpuproj._cuda.gpu import gpu_numbered
from gpuproj._cuda.runtime import load_cupy

QUICK_SIZES = {"simplex": 0.03, "birkhoff": 0.03, "isotonic": 0.15}  # each for other kernels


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


def step_seconds(
    cupy: Any, P: gpuproj.Polyhedron, count: int, repeats: int, **own: Any
) -> list[float]:
    """A projection and its gradient: waited for, queued, and replayed as a graph."""
    projector, stream = gpuproj.Projector(P, "cuda"), cupy.cuda.Stream(non_blocking=True)

    def step(waits: bool) -> Any:
        return projector.vjp(projector.project(Y, wait=waits, **own), Y)

    def drained(work: Any) -> float:
        return best_seconds(lambda: (work(), stream.synchronize()), repeats)

    with stream:
        Y = cupy.asarray(points(P, count).astype(np.float32))
        own = {name: cupy.asarray(each.astype(np.float32)) for name, each in own.items()}
        step(True)
        step(False)
        stream.begin_capture()
        step(False)
        graph = stream.end_capture()
        works = lambda: step(True), lambda: step(False), lambda: graph.launch(stream)
        return list(map(drained, works))


def training_cases(is_quick: bool) -> Iterator[tuple[str, gpuproj.Polyhedron, int, dict[str, Any]]]:
    """Yield the batches of some typical layers: a name, a polyhedron, a count and own arrays."""
    rng, scale = np.random.default_rng(0), 1024 if is_quick else 1
    masks = 1.0 * (rng.random((4096 // scale, 1000)) < 0.7)
    yield "masked simplex", application("simplex"), len(masks), {"upper": masks}
    A = rng.normal(size=(16384 // scale, 20, 10))
    yield "own 20 x 10 matrices", gpuproj.Polyhedron(A[0], None, 0.5, -1, 1), len(A), {"A": A}
    for sources, sinks, count in (4, 4, 131072), (16, 16, 4096), (1024 // min(scale, 256), 64, 1):
        sums = (
            sp.kron(sp.eye_array(sources), np.ones((1, sinks))),
            sp.hstack([sp.eye_array(sinks)] * sources),
        )
        totals = np.r_[np.ones(sources), np.full(sinks, sources / sinks)]
        P = gpuproj.Polyhedron(sp.vstack(sums), totals, totals, 0)
        yield f"transport, {sources} x {sinks}", P, max(count // scale**2, 1), {}
    for name in "dense", "trajectory":
        yield name, application(name, 0.05 if is_quick else 1), 1024 // scale, {}


def write_report(cupy: Any, is_quick: bool) -> None:
    names = QUICK_SIZES if is_quick else APPLICATIONS
    polyhedra = {name: application(name, QUICK_SIZES[name] if is_quick else 1) for name in names}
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
    plain: list[Any] = [
        (name, P, count, {}) for name, P in polyhedra.items() for count in counts[:2]
    ]
    for name, P, count, own in (*plain, *training_cases(is_quick)):
        waited, *others = step_seconds(cupy, P, count, 1 if is_quick else 20, **own)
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
