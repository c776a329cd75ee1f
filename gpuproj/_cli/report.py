"""What the commands share: their exit codes, their report, and the model argument."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from gpuproj._files.model import ModelFile
from gpuproj._files.read import read_model
from gpuproj._model.conflict import Conflict
from gpuproj._model.polyhedron import Polyhedron, from_model_file

SUCCESS, SOME_UNSOLVED, BAD_INPUT, FAILED, INTERRUPTED = 0, 1, 2, 3, 130


class Report(NamedTuple):
    text: str
    fields: dict[str, Any]
    exit_code: int = SUCCESS


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", type=Path, metavar="MODEL", help=".mps or .lp, perhaps compressed, or .npz"
    )


def load_model(path: Path) -> tuple[Polyhedron, ModelFile]:
    model = read_model(path)
    give_notices(model.notices)
    return from_model_file(model, path), model


def give_notices(notices: Iterable[str]) -> None:
    for notice in notices:
        print(f"gpuproj: notice: {notice}", file=sys.stderr)


def with_conflict(report: Report, conflict: Conflict) -> Report:
    limits = [limit._asdict() for limit in conflict.limits]
    return report._replace(
        text=f"{report.text}\n{conflict}", fields=report.fields | {"conflict": limits}
    )
