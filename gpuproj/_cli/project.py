"""Project the points of a file onto a model's polyhedron."""

import argparse
import contextlib
import math
import re
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuproj._call.progress import progress_bar
from gpuproj._call.result import Result
from gpuproj._call.settings import checked_time_limit
from gpuproj._call.status import Status
from gpuproj._cli.report import (
    SOME_UNSOLVED,
    SUCCESS,
    Report,
    add_model_argument,
    give_notices,
    load_model,
    with_conflict,
)
from gpuproj._files.atomic import atomic_files, require_distinct
from gpuproj._files.points import open_points
from gpuproj._files.table import Block, Options, Table
from gpuproj._files.writers import FORMATS, holds_text, require_table_format, table_writer
from gpuproj._model.polyhedron import Polyhedron, parts_of
from gpuproj._pipeline import Core

BLOCK_VALUES = 2**22  # of x and multipliers together, which bounds the memory
_STATUS_NAMES = np.array([status.name for status in Status])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    add = parser.add_argument
    add("points", type=Path, metavar="POINTS", help=".npy, CSV, Parquet or xlsx, one point a row")
    add(
        "-o",
        "--output",
        dest="x",
        type=Path,
        required=True,
        metavar="OUT",
        help=FORMATS,
    )
    add("--status", type=Path, metavar="FILE", help="also save each point's status")
    add("--errors", dest="error", type=Path, metavar="FILE", help="also save the KKT errors")
    add("--multipliers", type=Path, metavar="FILE", help="also save the multipliers")
    add("--device", default="auto", help="auto, cpu, cuda or cuda:N (default: auto)")
    add("--tol", type=float, default=1e-9, help="the relative KKT error (default: 1e-9)")
    add("--workers", type=int, help="CPU threads (default: every core)")
    add("--time-limit", type=float, metavar="SECONDS", help="for all the points together")
    add("--decimal", choices=[".", ","], metavar="MARK", help="of a CSV: . or , (default: detect)")
    add(
        "--keep",
        action="append",
        default=[],
        metavar="COLUMN",
        help="copy it to the outputs; repeatable",
    )
    add("--sheet", metavar="NAME", help="of a workbook that has several")
    add(
        "--skip",
        type=_lines,
        action="append",
        default=[],
        metavar="LINES",
        help="such as 7 or 1-3: they are no points; repeatable",
    )
    add("--in-order", action="store_true", help="take the columns in order, unless all are named")
    either = argparse.BooleanOptionalAction
    add("--header", action=either, help="whether a CSV has one (default: detect)")
    add("--progress", action=either, help="show a progress bar (default: on a terminal)")


def _lines(text: str) -> range:
    if not (found := re.fullmatch(r"([1-9]\d*)(?:-([1-9]\d*))?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is no line, such as 7, or range, such as 1-3")
    return range(int(found[1]), int(found[2] or found[1]) + 1)


def run(arguments: argparse.Namespace) -> Report:
    fields = ("x", "status", "error", "multipliers")
    outputs = {field: path for field in fields if (path := getattr(arguments, field))}
    for path in outputs.values():
        require_table_format(path)
    require_distinct([arguments.model, arguments.points], list(outputs.values()))
    P, model = load_model(arguments.model)
    if parts_of(P).fits_any_length:
        raise ValueError(f"{arguments.model} is a box of no fixed dimension; give it vector bounds")
    core = Core(P, arguments.device, arguments.tol, arguments.workers)

    counts, worst, start = np.zeros(len(Status), int), 0.0, time.perf_counter()
    conflict = None
    keep = list(dict.fromkeys(arguments.keep))
    if keep and not any(map(holds_text, outputs.values())):
        raise ValueError("a .npy cannot hold the columns of --keep; write CSV, xlsx or Parquet")
    source = arguments.points, P.shape[1], model.variable_names, arguments.x.parent
    options = Options(
        arguments.decimal, arguments.header, keep, None, arguments.in_order, arguments.skip
    )
    with contextlib.ExitStack() as stack:
        files = stack.enter_context(atomic_files(list(outputs.values())))
        points = stack.enter_context(open_points(*source, options, arguments.sheet))
        give_notices(points.notices)
        writers = {
            field: stack.enter_context(table_writer(file, path, *_form_of(field, P, points), keep))
            for (field, path), file in zip(outputs.items(), files, strict=True)
        }
        for result, labels in _project_blocks(core, P, points, arguments):
            for field, write in writers.items():
                values = getattr(result, field)
                if field == "status" and holds_text(outputs[field]):
                    values = _STATUS_NAMES[values]
                write(Block(values if values.ndim == 2 else values[:, None], labels))
            if not counts[Status.INFEASIBLE] and (result.status == Status.INFEASIBLE).any():
                conflict = result.conflict()
            counts += np.bincount(result.status, minlength=len(Status))
            worst = max(worst, result.error[result.solved].max(initial=0))
    seconds = time.perf_counter() - start

    statuses = {status.name: int(counts[status]) for status in Status if counts[status]}
    solved = int(counts[Status.SOLVED])
    unsolved = "".join(f", {count} {name}" for name, count in statuses.items() if name != "SOLVED")
    largest = f"; largest error of those solved {worst:.1e}" * (solved > 0)
    text = (
        f"{solved} of {points.size} points solved{unsolved}, in {seconds:.3g} s{largest}\n"
        f"wrote {', '.join(map(str, outputs.values()))}"
    )
    summary = {
        "points": points.size,
        "solved": solved,
        "statuses": statuses,
        "largest_error": float(worst),
        "seconds": seconds,
        "outputs": {field: str(path) for field, path in outputs.items()},
        "notices": [*model.notices, *points.notices],
    }
    report = Report(text, summary, SUCCESS if solved == points.size else SOME_UNSOLVED)
    return with_conflict(report, conflict) if conflict else report


def _form_of(
    field: str, P: Polyhedron, points: Table
) -> tuple[tuple[int, ...], Any, Sequence[str]]:
    """Return an output's shape, its dtype and the names of its columns."""
    m, n = P.shape
    if field == "x":
        return (
            (*points.shape, n),
            np.float32 if points.dtype.char == "f" else float,
            P.variable_names or (),
        )
    if field == "multipliers":
        return (*points.shape, m), float, P.row_names or ()
    return points.shape, np.int8 if field == "status" else float, [field]


def _project_blocks(
    core: Core, P: Polyhedron, points: Table, arguments: argparse.Namespace
) -> Iterator[tuple[Result, Sequence[Any]]]:
    deadline = time.perf_counter() + checked_time_limit(arguments.time_limit)
    block = math.ceil(BLOCK_VALUES / (sum(P.shape) + 8))
    shown = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    with progress_bar(shown, points.size) as advance:
        for Y, labels in points.blocks(block):
            time_limit = max(deadline - time.perf_counter(), 0)
            yield core.project(Y, time_limit=time_limit, progress=advance), labels
