"""Solve a model file's own objective."""

import argparse
import warnings
from pathlib import Path

import gpuproj
from gpuproj._call.status import Status, UnsolvedWarning
from gpuproj._cli.report import (
    SOME_UNSOLVED,
    SUCCESS,
    Report,
    add_model_argument,
    load_model,
    with_conflict,
)
from gpuproj._files.atomic import atomic_files, require_distinct
from gpuproj._files.table import Block
from gpuproj._files.writers import FORMATS, require_table_format, table_writer
from gpuproj._model.conflict import conflict_of
from gpuproj._model.polyhedron import parts_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="OUT", help=f"save x, as {FORMATS}")
    parser.add_argument(
        "--tol", type=float, default=1e-9, help="the relative error (default: 1e-9)"
    )
    parser.add_argument("--time-limit", type=float, metavar="SECONDS")


def run(arguments: argparse.Namespace) -> Report:
    outputs = [arguments.output] if arguments.output else []
    for path in outputs:
        require_table_format(path)
    require_distinct([arguments.model], outputs)
    P, model = load_model(arguments.model)
    if model.cost is None:
        raise ValueError(f"{arguments.model} has no objective; give an MPS or LP file")
    if model.is_quadratic:
        raise ValueError(f"{arguments.model} has a quadratic objective, which linprog cannot solve")
    sign = -1 if model.maximizes else 1
    with (
        atomic_files(outputs) as files,
        warnings.catch_warnings(action="ignore", category=UnsolvedWarning),
    ):
        result = gpuproj.linprog(
            sign * model.cost, P, tol=arguments.tol, time_limit=arguments.time_limit
        )
        for file, path in zip(files, outputs, strict=True):
            with table_writer(file, path, result.x.shape, float, P.variable_names or ()) as write:
                write(Block(result.x[None]))
    status = Status(int(result.status)).name
    if not result.solved:
        report = Report(status, {"status": status, "objective": None}, SOME_UNSOLVED)
        if result.status == Status.INFEASIBLE:
            return with_conflict(report, conflict_of(parts_of(P), result.certificate))
        if result.status == Status.UNBOUNDED:
            return report
        return report._replace(
            text=f"{status}: it stopped at a relative error of {result.error:.1e}"
        )
    objective, error = float(sign * result.fun + model.offset), float(result.error)
    fields = {"status": status, "objective": objective, "relative_error": error}
    return Report(
        f"{status}: objective {objective:.12g}, relative error {error:.1e}", fields, SUCCESS
    )
