"""How time and memory follow the workers, the batch, the dimension and the number of calls."""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gpuproj
from bench.problems import application, block_diagonal, points
from bench.timing import best_seconds, print_header, print_row


def seconds(P: gpuproj.Polyhedron, Y: Any, workers: int = 1) -> float:
    return best_seconds(
        lambda: gpuproj.project(Y, P, device="cpu", workers=workers).raise_for_status(), 5, 8
    )


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def working_megabytes(name: str, count: int) -> float:
    """In a new process: the peak, less what was there before and less the result."""
    P = application(name)
    Y = points(P, count)
    before = resident_megabytes()
    result = gpuproj.project(Y, P, device="cpu", workers=1)
    status = Path("/proc/self/status").read_text()
    peak = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return float(peak - before - (result.x.nbytes + result.multipliers.nbytes) / 1e6)


def workers_and_batch() -> None:
    print_header(
        "polyhedron", "two workers over one", "time for 10x the batch", "working MB", "at 10x"
    )
    for name, count in (("flow", 400), ("birkhoff", 4000), ("scattered", 200)):
        P = application(name)
        Y = points(P, 10 * count)
        large = seconds(P, Y)
        with ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
        ) as pool:
            memory = list(pool.map(working_megabytes, [name] * 2, (count, 10 * count)))
        print_row(name, large / seconds(P, Y, 2), large / seconds(P, Y[:count]), *memory)


def dimension() -> None:
    sizes, block = (10**4, 10**5, 10**6), application("flow", 0.07)
    print_header("ns a variable and point, 8 points", *(f"n = {n:,}" for n in sizes))
    families = {
        "simplex": [application("simplex", n / 1000) for n in sizes],
        "block-diagonal": [block_diagonal(block, n // block.shape[1] + 1) for n in sizes],
    }
    for name, polyhedra in families.items():
        print_row(name, *(1e9 * seconds(P, points(P, 8)) / (8 * P.shape[1]) for P in polyhedra))


def run(arguments: argparse.Namespace) -> None:
    workers_and_batch()
    dimension()
