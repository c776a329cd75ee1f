"""linprog beside HiGHS: the objectives of a folder of LPs, and 256 nearby cost vectors."""

import argparse
import functools
from pathlib import Path
from typing import Any

import highspy
import numpy as np

import gpuproj
from bench.problems import model_files
from bench.timing import best_seconds, geometric_mean, print_header, print_row
from gpuproj._files.read import read_model

NEARBY_FILE_BYTES = 25_000  # larger models would take minutes
NEARBY = 256


def highs_objectives(path: Path, costs: Any) -> Any:
    """One simplex solver for all the costs, so each starts from the last one's basis."""
    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.readModel(str(path))
    highs.changeObjectiveOffset(0)
    columns, objectives = np.arange(costs.shape[1], dtype=np.int32), []
    for cost in costs:
        highs.changeColsCost(len(cost), columns, cost)
        highs.run()
        by_status = {
            highspy.HighsModelStatus.kOptimal: highs.getObjectiveValue(),
            highspy.HighsModelStatus.kUnbounded: -np.inf,
        }
        objectives.append(by_status.get(highs.getModelStatus(), np.nan))
    return np.array(objectives)


def agrees(found: Any, expected: Any) -> Any:
    return np.isclose(found, expected, rtol=1e-7, atol=0) | (np.abs(found - expected) <= 1e-7)


def run(arguments: argparse.Namespace) -> None:
    files, missed, false = model_files(arguments.data), [], []
    if not files:
        raise SystemExit("give --data, a folder of MPS files")
    for name, path in ({} if arguments.quick else files).items():
        cost: Any = read_model(path).cost
        result = gpuproj.linprog(cost, gpuproj.Polyhedron.from_mps(path), time_limit=120, workers=1)
        if not result.solved:
            missed.append(name)
        elif not agrees(result.fun, highs_objectives(path, cost[None])[0]):
            false.append(name)
    if not arguments.quick:
        print(f"{len(files) - len(missed) - len(false)} of {len(files)} match HiGHS to 1e-7")
        print(f"unsolved: {missed}; falsely optimal: {false}")

    print_header("model", "gpuproj, s", "HiGHS, s", "speed-up", f"agree, of {NEARBY}")
    ratios = []
    for name, path in model_files(arguments.data, NEARBY_FILE_BYTES).items():
        P, cost = gpuproj.Polyhedron.from_mps(path), read_model(path).cost
        costs = cost * np.random.default_rng(0).uniform(0.99, 1.01, (NEARBY, P.shape[1]))
        ours = functools.partial(gpuproj.linprog, costs, P, workers=1, time_limit=20)
        theirs = functools.partial(highs_objectives, path, costs)
        result = ours()
        seconds = [best_seconds(work, 2, 1) for work in (ours, theirs)]
        ratios.append(seconds[1] / seconds[0])
        decided = result.solved | (result.status == gpuproj.Status.UNBOUNDED)
        print_row(name, *seconds, ratios[-1], (agrees(result.fun, theirs()) & decided).sum())
    wins = sum(ratio > 1 for ratio in ratios)
    print(f"{geometric_mean(ratios):.2f}x HiGHS in the mean; faster on {wins} of {len(ratios)}")
