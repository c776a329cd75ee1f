"""The certificate, for answers that Python has in hand."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Floats
from gpuproj._call.batch import Chunk
from gpuproj._cpu.lanes import lanes
from gpuproj._model.metric import Metric
from gpuproj._prepare.reduction import Model


class Errors(NamedTuple):
    """The parts of each point's error, as kernels/shared/certificate.h defines them."""

    backward: Floats
    whole: Floats


class InMetric(NamedTuple):
    joined: _native.Problem  # the model's, with the blocks that rows or the metric connect
    origins: Floats  # two tables: what stands for y, and its terms


def given_on(model: Model, chunk: Chunk, problem: _native.Problem | None = None) -> _native.Given:
    """Describe a chunk to the kernels. A `problem` takes the place of the model's."""
    arrays = chunk.bounds._asdict() | dict(chunk.others)
    if chunk.y.shape[1]:
        arrays["Y"] = chunk.y
    if chunk.start is not None:
        arrays["warm_start"] = chunk.start
    own_sides = sum((side is not model.bounds[k]) << k for k, side in enumerate(chunk.bounds))
    return _native.Given(problem or model.problem, len(chunk.y), arrays, own_sides)


def errors_of(
    model: Model, chunk: Chunk, x: Floats, multipliers: Floats, metric: InMetric | None = None
) -> Errors:
    """Measure those answers to the chunk's points."""
    (problem, origins), found = metric or (None, None), np.empty((2, len(x)))
    given = given_on(model, chunk, problem)
    given.errors(lanes(), x, multipliers, model.inverse_weights, found, origins)
    return Errors(*found)


def errors_in_metric(
    model: Model,
    metric: Metric,
    joined: _native.Problem,
    chunk: Chunk,
    x: Floats,
    multipliers: Floats,
) -> Floats:
    """Measure answers in a definite metric, whose diagonal is the model's weights."""
    Q, cost = metric.dense if metric.is_dense else metric.Q, chunk.others.get("cost", 0.0)
    forces = (x - chunk.y) @ Q + cost, (np.abs(x) + np.abs(chunk.y)) @ abs(Q) + np.abs(cost)
    origins = np.array([x - forces[0] / metric.diagonal, forces[1] / metric.diagonal], order="C")
    plain = replace(
        chunk, others={name: each for name, each in chunk.others.items() if name != "cost"}
    )
    return errors_of(model, plain, x, multipliers, InMetric(joined, origins)).whole
