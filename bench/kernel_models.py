"""Each CUDA kernel's time in one call, against a model of its own work."""

import contextlib
import types
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import gpuproj
from gpuproj._cuda.gpu import Gpu, Launch
from gpuproj._cuda.problem import DeviceProblem
from gpuproj._pipeline import core_of


@contextlib.contextmanager
def kernel_clock(gpu: Gpu) -> Iterator[dict[str, float]]:
    """At its end, the dictionary has the seconds by source file."""
    cuda, marks, seconds = gpu.cupy.cuda, [], defaultdict[str, float](float)

    def timed(source: str, work: Callable[[], None]) -> None:
        start = gpu.stream().record(cuda.Event(block=True))
        work()
        marks.append((source, start, gpu.stream().record(cuda.Event(block=True))))

    def run(launch: Launch) -> None:
        if gpu.stream() is gpu._capture_stream:
            return Gpu.run(gpu, launch)
        timed(launch.source, lambda: Gpu.run(gpu, launch))

    def graph_of(*arguments: Any) -> Any:
        graph = Gpu.graph_of(gpu, *arguments)
        return types.SimpleNamespace(launch=lambda on: timed("streaming", lambda: graph.launch(on)))

    vars(gpu).update(run=run, graph_of=graph_of)
    try:
        yield seconds
    finally:
        del vars(gpu)["run"], vars(gpu)["graph_of"]
    gpu.stream().synchronize()
    for source, start, end in marks:
        seconds[source] += 1e-3 * cuda.get_elapsed_time(start, end)


def kernel_rows(gpu: Gpu, P: gpuproj.Polyhedron, Y: Any) -> list[list[object]]:
    """For a float64 call and its gradient: a source file, its milliseconds, and its rate."""
    projector = gpuproj.Projector(P, "cuda", precision="double")
    projector.vjp(projector.project(Y), Y)
    with kernel_clock(gpu) as seconds:
        projector.vjp(result := projector.project(Y), Y)
    (m, n), stats = P.shape, result.stats
    sparsa, steps = int(stats.sparsa_iterations.sum()), int(stats.iterations.sum())
    # These are bound by global memory, with A and shared bounds in cache.
    traffic = {
        "disjoint": 8 * len(Y) * (2 * n + m),
        "answers": 8 * len(Y) * (14 * n + 9 * m),
        "streaming": 8 * sparsa * (3 * n + 10 * m),
    }
    # These work out of shared memory or the cache, and are bound by latency.
    work = {"small": steps * (P.A.nnz + 4 * n * n)}
    if "factored" in seconds or "resident" in seconds:
        reduction = core_of(projector).engines.usual(Y.shape).host.plans.usual().reduction  # type: ignore[union-attr]
        problem = gpu.kept(reduction, DeviceProblem)
        work |= {
            "resident": sparsa * problem.sparsa_work,
            "factored": steps * problem.factored_work,
        }
    peak = 2e3 * gpu.attributes["MemoryClockRate"] * gpu.attributes["GlobalMemoryBusWidth"] / 8

    def rate(source: str, taken: float) -> str:
        if source in traffic:
            return f"{traffic[source] / taken / peak:.0%} of peak bandwidth"
        if source in work:
            return f"{work[source] / taken / 1e9:.3g} billion multiply-adds a second"
        return f"{len(Y) / taken:.3g} gradients a second"

    return [[source, 1e3 * taken, rate(source, taken)] for source, taken in seconds.items()]
