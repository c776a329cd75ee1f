"""Each CUDA kernel's time in one call, against a model of its own work."""

import types
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import gpuproj
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.problem import DeviceProblem
from gpuproj._pipeline import core_of


def seconds_by_source(gpu: Gpu, work: Callable[[], object]) -> dict[str, float]:
    """Of the second run of that work. It must make its launch plans in the first."""
    cuda, marks, seconds = gpu.cupy.cuda, [], defaultdict[str, float](float)

    def timed(source: str, launch: Callable[..., None]) -> Callable[..., None]:
        def run(*arguments: Any, **options: Any) -> None:
            if gpu.stream() is gpu._capture_stream:
                return launch(*arguments, **options)
            start = gpu.stream().record(cuda.Event(block=True))
            launch(*arguments, **options)
            marks.append((source, start, gpu.stream().record(cuda.Event(block=True))))

        return run

    def graph_of(*arguments: Any) -> Any:
        return types.SimpleNamespace(
            launch=timed("streaming", Gpu.graph_of(gpu, *arguments).launch)
        )

    vars(gpu).update(
        kernel=lambda each: timed(each.source, Gpu.kernel(gpu, each)), graph_of=graph_of
    )
    try:
        work()
        marks.clear()
        work()
    finally:
        del vars(gpu)["kernel"], vars(gpu)["graph_of"]
    gpu.stream().synchronize()
    for source, start, end in marks:
        seconds[source] += 1e-3 * cuda.get_elapsed_time(start, end)
    return seconds


def kernel_rows(gpu: Gpu, P: gpuproj.Polyhedron, Y: Any) -> list[list[object]]:
    """For a float64 call and its gradient: a source file, its milliseconds, and its rate."""
    projector = gpuproj.Projector(P, "cuda", precision="double")
    seconds = seconds_by_source(gpu, lambda: projector.vjp(projector.project(Y), Y))
    (m, n), stats = P.shape, projector.project(Y).stats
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
        engine, batch = core_of(projector).engines.batch_of({"Y": Y}, gpu.cupy)
        reduction = engine.host.reduction_for(batch)  # type: ignore[attr-defined]
        problem = gpu.kept(reduction, DeviceProblem)
        work |= {
            "resident": sparsa * problem.sparsa_work,
            "factored": steps * problem.factored_work,
        }
        if problem.elimination:  # which has taken nearly all of those steps
            del work["factored"]
    peak = 2e3 * gpu.attributes["MemoryClockRate"] * gpu.attributes["GlobalMemoryBusWidth"] / 8

    def rate(source: str, taken: float) -> str:
        if source in traffic:
            return f"{traffic[source] / taken / peak:.0%} of peak bandwidth"
        if source in work:
            return f"{work[source] / taken / 1e9:.3g} billion multiply-adds a second"
        return f"{len(Y) / taken:.3g} points a second"

    return [[source, 1e3 * taken, rate(source, taken)] for source, taken in seconds.items()]
