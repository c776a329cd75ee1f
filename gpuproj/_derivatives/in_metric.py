"""The face systems in a metric that may be singular, or differ by point.

Each is a program that has only equalities: what is held has its move as both of its bounds, and the
force is minus the cost.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpuproj._base.types import AnyArray
from gpuproj._cuda import stacks
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.metric import device_Q
from gpuproj._cuda.model import DeviceModel
from gpuproj._derivatives.faces import LOST, Forces, Moves, Wanted, warn_of_failures
from gpuproj._model.matrix import Products
from gpuproj._model.metric import Metric
from gpuproj._prepare.reduction import Model

# From a call's arrays to x, the multipliers, and whether each is solved.
SolveEqualities = Callable[[Mapping[str, AnyArray], int | None, Gpu | None], tuple[Any, Any, Any]]


def times_shared_metric(metric: Metric, moves: AnyArray, gpu: Gpu | None) -> AnyArray:
    found = gpu.kept(metric, device_Q, metric).activity(moves) if gpu else moves @ metric.Q
    return found.astype(moves.dtype)


class MetricFaces:
    """The `Faces` for the model's metric, or for a call's `metrics`: one a row, or one."""

    def __init__(self, model: Model, metrics: AnyArray, solve: SolveEqualities) -> None:
        self._model, self._metrics, self._solve = model, metrics, solve

    def weigh(self, moves: AnyArray, gpu: Gpu | None) -> AnyArray:
        if (metric := self._model.metric) and self._metrics is None:
            return times_shared_metric(metric, moves, gpu)
        xp, n = gpu.cupy if gpu else np, moves.shape[1]
        Q = xp.ascontiguousarray(self._metrics, float).reshape(-1, n, n)
        rows = xp.ascontiguousarray(moves, float)[:, None]
        with np.errstate(all="ignore"):
            if gpu:
                both = stacks.multiply(gpu, rows, Q, False) + stacks.multiply(gpu, rows, Q, True)
            else:
                both = rows @ Q + rows @ Q.swapaxes(1, 2)
        # The metric of a point with no answer may be NaN, and its zeros must stay zeros.
        is_still = (moves == 0).all(axis=1, keepdims=True)
        return xp.where(is_still, 0, 0.5 * both[:, 0]).astype(moves.dtype)

    def solve(
        self,
        sides: AnyArray,
        given: Moves,
        entries: AnyArray,
        wanted: Wanted,
        workers: int | None,
        gpu: Gpu | None,
    ) -> Forces:
        xp, m, n = gpu.cupy if gpu else np, self._model.matrix.m, self._model.matrix.n
        is_held, is_lost = sides != 0, sides[:, -1:] == LOST
        force = xp.zeros((len(sides), n)) if given.force is None else given.force.astype(float)
        arrays = {"Y": xp.zeros((len(sides), n)), "cost": -force}
        for prefix, holds, move in (
            ("row_", is_held[:, :m], given.row_move),
            ("", is_held[:, m:], given.bound_move),
        ):
            arrays[f"{prefix}lower"] = xp.where(holds, 0.0 if move is None else move, -np.inf)
            arrays[f"{prefix}upper"] = xp.where(holds, 0.0 if move is None else move, np.inf)
        own = {"entries": entries, "metric": self._metrics}
        move, multipliers, is_solved = self._solve(
            arrays | {name: each for name, each in own.items() if each is not None}, workers, gpu
        )
        bound_force = None
        with np.errstate(all="ignore"):
            if wanted[2]:
                rest = force - self.weigh(move, gpu) + self._pull(multipliers, entries, gpu)
                bound_force = xp.where(is_held[:, m:], rest, 0)
            if not gpu:
                has_failed = ~is_solved & ~is_lost[:, 0] & np.isfinite(move).all(axis=1)
                warn_of_failures(np.flatnonzero(has_failed).tolist(), len(sides))
        found = (
            xp.where(is_lost, 0, xp.where(is_solved[:, None], part, np.nan)) if is_wanted else None
            for part, is_wanted in zip((move, -multipliers, bound_force), wanted, strict=True)
        )
        return Forces(*found).like(given)

    def _pull(self, multipliers: AnyArray, entries: AnyArray, gpu: Gpu | None) -> AnyArray:
        model = self._model
        if gpu:
            return gpu.kept(model, DeviceModel, model).matrix.pull(multipliers, entries)
        return Products(model.matrix, entries).pull(multipliers)
