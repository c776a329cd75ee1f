"""Where two kernels do one job: how much longer a case takes without the special one."""

import argparse
import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import gpuproj
from bench.problems import application
from bench.timing import best_seconds, print_header, print_row
from gpuproj._cpu import direct, lanes

ROUTES, FACES = "gpuproj._cpu.routes", "gpuproj._derivatives.faces"


class Twin(NamedTuple):
    name: str
    family: str
    size: float
    points: int
    patches: dict[str, Any]  # that switch it off
    is_backward: bool = False
    is_weighted: bool = False
    spread: float = 1  # of the points around the first


def _never(*_: Any, **__: Any) -> None:
    return None


def _unit_weights(model: Any, choose: Callable[[Any], Any] = direct.choose_direct) -> Any:
    """Weights keep a simplex from its own kernel."""
    model.inverse_weights = np.ones(model.matrix.n)
    return choose(model)


CHOOSE_DIRECT = "gpuproj._cpu.direct.choose_direct"
NARROW_KERNELS = "gpuproj._cpu.lanes.NARROW_KERNELS"
DIFFERENCES = "gpuproj._model.matrix.Matrix.takes_differences"
TWINS = (
    Twin("short rows in lanes", "simplex", 0.01, 100_000, {f"{ROUTES}.costs.SHORT_ROW": 0}),
    Twin("a simplex's shortlist", "simplex", 100, 20, {CHOOSE_DIRECT: _unit_weights}),
    Twin("plain isotonic", "isotonic", 1, 2000, {CHOOSE_DIRECT: _never}),
    Twin("chains", "isotonic", 1, 256, {f"{ROUTES}.chains_route": _never}, is_weighted=True),
    Twin("small active set", "tall", 0.1, 32, {CHOOSE_DIRECT: _never}),
    Twin("dense active set", "dense", 1, 256, {f"{ROUTES}.dense_route": _never}),
    Twin("lone factor in panels", "trajectory", 1, 1, {f"{ROUTES}.costs.LONE_INTERIOR_SHARE": 1e9}),
    Twin("narrow lanes", "flow", 30, 1, {NARROW_KERNELS: lanes.wide_kernels()}),
    Twin("disjoint faces", "simplex", 100, 4, {f"{FACES}.MOST_DIAGONAL_COUNT": 0}, True),
    Twin("pooled faces", "isotonic", 1, 256, {DIFFERENCES: lambda _: False}, True),
    Twin("dense faces", "dense", 1, 256, {f"{FACES}.FEWEST_DENSE_ROWS": np.inf}, True),
    Twin("dense faces", "tall", 1, 256, {f"{FACES}.FEWEST_DENSE_ROWS": np.inf}, True),
    Twin("iterated faces", "scattered", 1, 64, {f"{FACES}.FEWEST_GRADIENT_STEPS": np.inf}, True),
    Twin("condensed faces", "birkhoff", 8, 64, {f"{FACES}.ALL_HOPES": 1}, True, spread=0.001),
)


def seconds(twin: Twin, patches: dict[str, Any]) -> float:
    P = application(twin.family, twin.size)
    Y = np.random.default_rng(0).normal(size=(twin.points, P.shape[1]))
    Y = Y[0] + twin.spread * (Y - Y[0]) if twin.spread < 1 else Y
    weights = np.linspace(1, 2, P.shape[1]) if twin.is_weighted else None
    with contextlib.ExitStack() as stack:
        for target, value in patches.items():
            stack.enter_context(mock.patch(target, value))
        if not twin.is_backward:
            options: dict[str, Any] = {"device": "cpu", "workers": 1, "weights": weights}
            return best_seconds(functools.partial(gpuproj.project, Y, P, **options))
        projector = gpuproj.Projector(P, "cpu", workers=1)
        return best_seconds(functools.partial(projector.vjp, projector.project(Y), Y))


def run(arguments: argparse.Namespace) -> None:
    print_header("kernel", "case", "ms with it", "without it", "ratio")
    for twin in TWINS[:2] if arguments.quick else TWINS:
        own, other = seconds(twin, {}), seconds(twin, twin.patches)
        case = f"{twin.family} x{twin.size:g}, {twin.points} points"
        print_row(twin.name, case, 1e3 * own, 1e3 * other, other / own)
