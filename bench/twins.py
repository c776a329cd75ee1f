"""Where two kernels do one job: how much longer a case takes without the special one."""

import argparse
import contextlib
import functools
import pkgutil
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import gpuproj
from bench.problems import application, model_files
from bench.timing import best_seconds, geometric_mean, print_header, print_row
from gpuproj._cpu import lanes

FACES = "gpuproj._derivatives.faces"


class Twin(NamedTuple):
    name: str
    family: str
    size: float
    points: int
    patches: dict[str, Any]  # that switch it off
    is_backward: bool = False
    is_weighted: bool = False
    spread: float = 1  # of the points around the first


def off(name: str) -> dict[str, Any]:
    return {f"gpuproj._native.switches.{name}": False}


NARROW_KERNELS = "gpuproj._cpu.lanes.NARROW_KERNELS"
DIFFERENCES = "gpuproj._model.matrix.Matrix.takes_differences"
TWINS = (
    Twin("short rows in lanes", "simplex", 0.01, 100_000, off("short_rows")),
    Twin("a simplex's shortlist", "simplex", 100, 20, off("shortlist")),
    Twin("plain isotonic", "isotonic", 1, 2000, off("direct_kernels")),
    Twin("chains", "isotonic", 1, 256, off("chains"), is_weighted=True),
    Twin("small active set", "tall", 0.1, 32, off("direct_kernels")),
    Twin("table", "birkhoff", 64, 1, off("table")),
    Twin("dense active set", "dense", 1, 256, off("dense")),
    Twin("condensed method", "trajectory", 1, 1024, off("condensed"), spread=0.1),
    Twin("disjoint faces", "simplex", 100, 4, {f"{FACES}.MOST_DIAGONAL_COUNT": 0}, True),
    Twin("pooled faces", "isotonic", 1, 256, {DIFFERENCES: lambda _: False}, True),
    Twin("dense faces", "dense", 1, 256, {f"{FACES}.FEWEST_DENSE_ROWS": np.inf}, True),
    Twin("dense faces", "tall", 1, 256, {f"{FACES}.FEWEST_DENSE_ROWS": np.inf}, True),
    Twin("iterated faces", "scattered", 1, 64, {f"{FACES}.FEWEST_GRADIENT_STEPS": np.inf}, True),
    Twin("condensed faces", "birkhoff", 8, 64, {f"{FACES}.ALL_METHODS": 1}, True, spread=0.001),
)
# These gain a little on many models, not much on one.
LONE_TWINS: dict[str, dict[str, Any]] = {
    "lone factor in panels": off("lone_panels"),
    "narrow lanes": {NARROW_KERNELS: lanes.wide_kernels()},
}
LONE_FILE_BYTES = 60_000
ONE_CORE: dict[str, Any] = {"device": "cpu", "workers": 1}


@contextlib.contextmanager
def patched(patches: dict[str, Any]) -> Iterator[None]:
    """Set attributes for a while. `mock.patch` would delete them, which the kernels refuse."""
    with contextlib.ExitStack() as stack:
        for target, value in patches.items():
            path, _, name = target.rpartition(".")
            owner = pkgutil.resolve_name(path)
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield


def seconds(twin: Twin, patches: dict[str, Any]) -> float:
    P = application(twin.family, twin.size)
    Y = np.random.default_rng(0).normal(size=(twin.points, P.shape[1]))
    Y = Y[0] + twin.spread * (Y - Y[0]) if twin.spread < 1 else Y
    weights = np.linspace(1, 2, P.shape[1]) if twin.is_weighted else None
    with patched(patches):
        if not twin.is_backward:
            work = functools.partial(gpuproj.project, Y, P, weights=weights, **ONE_CORE)
            return best_seconds(work)
        projector = gpuproj.Projector(P, **ONE_CORE)
        return best_seconds(functools.partial(projector.vjp, projector.project(Y), Y))


def lone_ratio(P: gpuproj.Polyhedron, patches: dict[str, Any]) -> float:
    y = np.random.default_rng(0).uniform(-1, 1, P.shape[1])
    work = functools.partial(gpuproj.project, y, P, **ONE_CORE)
    own = best_seconds(work)
    with patched(patches):
        return best_seconds(work) / own


def run(arguments: argparse.Namespace) -> None:
    print_header("kernel", "case", "ms with it", "without it", "ratio")
    for twin in TWINS[:2] if arguments.quick else TWINS:
        own, other = seconds(twin, {}), seconds(twin, twin.patches)
        case = f"{twin.family} x{twin.size:g}, {twin.points} points"
        print_row(twin.name, case, 1e3 * own, 1e3 * other, other / own)
    files = model_files(arguments.data, LONE_FILE_BYTES).values()
    if models := [gpuproj.Polyhedron.from_mps(path) for path in files]:
        print_header(f"one cold point on {len(models)} models", "mean ratio", "largest")
        for name, patches in LONE_TWINS.items():
            ratios = [lone_ratio(P, patches) for P in models]
            print_row(name, geometric_mean(ratios), max(ratios))
