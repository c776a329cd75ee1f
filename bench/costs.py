"""The time that each stage takes for a unit of counted work, which fits the cost model's prices."""

import argparse
from collections import defaultdict
from unittest import mock

import numpy as np

import gpuproj
from bench.problems import APPLICATIONS, application, model_files, points
from bench.timing import print_header, print_row
from gpuproj._call.stats import NATIVE_SPAN, Stage, Timeline


def nanoseconds_a_unit(P: gpuproj.Polyhedron) -> tuple[dict[Stage, float], gpuproj.Result]:
    seconds, units = defaultdict[Stage, float](float), defaultdict[Stage, float](float)

    def count(_: Timeline, spans: bytes) -> None:
        for number, start, end, work in NATIVE_SPAN.iter_unpack(spans):
            if work:
                seconds[Stage(int(number))] += end - start
                units[Stage(int(number))] += work

    with mock.patch.object(Timeline, "extend", count):
        result = gpuproj.project(points(P, 64), P, device="cpu", workers=1, time_limit=60)
    # Below a millisecond, the time is mostly set-up and Python.
    return {k: 1e9 * seconds[k] / units[k] for k in units if seconds[k] > 1e-3 and units[k]}, result


def run(arguments: argparse.Namespace) -> None:
    polyhedra = {name: application(name) for name in APPLICATIONS}
    for name, path in model_files(arguments.data, 2e4 if arguments.quick else 2e5).items():
        polyhedra[name] = gpuproj.Polyhedron.from_mps(path)
    rates, steps = defaultdict[Stage, list[float]](list), defaultdict[str, list[int]](list)
    for P in polyhedra.values():
        found, result = nanoseconds_a_unit(P)
        for stage, rate in found.items():
            rates[stage].append(rate)
        stats = result.stats
        for name, count in zip(
            stats.stage, stats.iterations + stats.sparsa_iterations, strict=True
        ):
            steps[name].append(count)
    print_header("stage", "polyhedra", "ns a unit: 10%", "median", "90%", "steps of its points")
    for stage, values in sorted(rates.items()):
        name = stage.name.lower()
        print_row(
            name, len(values), *np.percentile(values, [10, 50, 90]), np.median(steps[name] or 0)
        )
