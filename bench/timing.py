"""Timing, and the tables that the benchmarks print."""

import time
from collections.abc import Callable, Iterable

import numpy as np


def best_seconds(work: Callable[[], object], repeats: int = 5, patience: float = 3.0) -> float:
    """The least of several runs, or of fewer once they have taken `patience` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < patience:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


def print_row(*cells: object) -> None:
    def text(cell: object) -> str:
        return (
            (f"{cell:,.0f}" if cell >= 1000 else f"{cell:.3g}")
            if isinstance(cell, float)
            else str(cell)
        )

    print("|", " | ".join(map(text, cells)), "|", flush=True)
