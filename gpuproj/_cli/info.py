"""Describe a model."""

import argparse
from typing import Any

import numpy as np

from gpuproj._cli.report import Report, add_model_argument, load_model
from gpuproj._cpu.direct import choose_direct
from gpuproj._cpu.plans import Plans
from gpuproj._model.polyhedron import parts_of
from gpuproj._prepare.reduction import Model

SHOWN_NAMES = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)


def run(arguments: argparse.Namespace) -> Report:
    P, model = load_model(arguments.model)
    own = Model(parts_of(P).matrix, parts_of(P).bounds, None)
    plan, direct = Plans(own).usual(), choose_direct(own)
    reduction, route = plan.reduction, plan.route
    counts: dict[str, Any] = {
        "variables": P.shape[1],
        "bounded_variables": np.count_nonzero(np.isfinite(P.lower) | np.isfinite(P.upper)),
        "fixed_variables": np.count_nonzero(P.lower == P.upper),
        "rows": P.shape[0],
        "equalities": np.count_nonzero(P.row_lower == P.row_upper),
        "nonzeros": len(parts_of(P).matrix.values),
        "presolved_variables": reduction.rows.matrix.n,
        "presolved_rows": reduction.rows.matrix.m,
    }
    fields = {key: int(count) for key, count in counts.items()} | {
        "route": (direct if direct and direct.most_points == np.inf else route).name
    }
    text = "\n".join(f"{key.replace('_', ' '):20} {value}" for key, value in fields.items())
    if names := P.variable_names:
        rest = f" and {len(names) - SHOWN_NAMES} more; --json lists all" * (
            len(names) > SHOWN_NAMES
        )
        text += f"\n{'order of variables':20} {', '.join(names[:SHOWN_NAMES])}{rest}"
    names_by_key = {"variable_names": names, "row_names": P.row_names}
    return Report(text, {**fields, **names_by_key, "notices": model.notices})
