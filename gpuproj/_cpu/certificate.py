"""The certificate, for answers that Python has in hand."""

from typing import NamedTuple

import numpy as np

from gpuproj import _native
from gpuproj._base.types import Floats
from gpuproj._call.batch import Chunk
from gpuproj._prepare.reduction import Model


class Errors(NamedTuple):
    """See kernels/shared/certificate.h."""

    backward: Floats
    whole: Floats


class InMetric(NamedTuple):
    joined: _native.Problem  # the model's, with the blocks that rows or the metric connect
    origins: Floats  # two tables: what stands for y, and its terms


def given_on(problem: _native.Problem, chunk: Chunk) -> _native.Given:
    terms = chunk.weights, chunk.metric, chunk.penalty
    return _native.Given(problem, chunk.y, *chunk.bounds, chunk.entries, chunk.start, *terms)


def errors_of(
    model: Model, chunk: Chunk, x: Floats, multipliers: Floats, metric: InMetric | None = None
) -> Errors:
    problem, origins = metric or (model.problem, None)
    found = np.empty((2, len(x)))
    given_on(problem, chunk).errors(x, multipliers, model.inverse_weights, found, origins)
    return Errors(*found)
