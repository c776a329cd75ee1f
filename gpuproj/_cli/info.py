"""Describe a model."""

import argparse
from typing import Any

import numpy as np

from gpuproj import _native
from gpuproj._call.batch import Batch
from gpuproj._call.call import Call
from gpuproj._call.stats import Timeline
from gpuproj._cli.report import Report, add_model_argument, load_model
from gpuproj._cpu.host import Host, HostRun
from gpuproj._model.polyhedron import parts_of
from gpuproj._prepare.reduction import Model

SHOWN_NAMES = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_argument(parser)


def run(arguments: argparse.Namespace) -> Report:
    P, model = load_model(arguments.model)
    matrix, bounds, *_ = parts_of(P)
    host = Host(Model(matrix, bounds, None))
    # The route is that of a projector's usual batch.
    batch = Batch(matrix, bounds, {"Y": np.broadcast_to(0.0, (3, matrix.n))})
    route = HostRun(host, batch, Call(1e-9, _native.Stop(np.inf), Timeline())).route_name
    reduction = host.reduction_for(batch)
    counts: dict[str, Any] = {
        "variables": P.shape[1],
        "bounded_variables": np.count_nonzero(np.isfinite(P.lower) | np.isfinite(P.upper)),
        "fixed_variables": np.count_nonzero(P.lower == P.upper),
        "rows": P.shape[0],
        "equalities": np.count_nonzero(P.row_lower == P.row_upper),
        "nonzeros": len(matrix.values),
        "presolved_variables": reduction.rows.matrix.n,
        "presolved_rows": reduction.rows.matrix.m,
    }
    fields = {key: int(count) for key, count in counts.items()} | {"route": route}
    text = "\n".join(f"{key.replace('_', ' '):20} {value}" for key, value in fields.items())
    if names := P.variable_names:
        rest = f" and {len(names) - SHOWN_NAMES} more; --json lists all" * (
            len(names) > SHOWN_NAMES
        )
        text += f"\n{'order of variables':20} {', '.join(names[:SHOWN_NAMES])}{rest}"
    names_by_key = {"variable_names": names, "row_names": P.row_names}
    return Report(text, {**fields, **names_by_key, "notices": model.notices})
