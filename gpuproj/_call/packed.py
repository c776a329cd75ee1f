"""What a prepared call returns. Only x is an array until something else is read."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuproj._call.answers import COUNTERS, Answers
from gpuproj._call.stats import NATIVE_SPAN, Span, Stats, Timeline
from gpuproj._call.terms import NORMS, TERMS

OWN_NAMES = ("row_lower", "row_upper", "lower", "upper", "A", "entries", *TERMS)

# The number of unsolved points, x, the other answers, the spans, and the route's name and rows.
Packed = tuple[int, NDArray[Any], bytearray, bytes, tuple[str, int]]


def answers_in(packed: Packed) -> Answers:
    """Views, in the order of kernels/python/prepared.h."""
    _, x, rest, _, (_, m) = packed
    count = math.prod(x.shape[:-1])
    multipliers = np.ndarray((count, m), float, rest)
    errors = np.ndarray(count, float, rest, 8 * count * m)
    counters = np.ndarray((count, COUNTERS), np.int32, rest, count * (8 * m + 8))
    stages, status = np.ndarray((2, count), np.int8, rest, count * (8 * m + 24))
    return Answers(x.reshape(count, -1), multipliers, errors, status, stages, counters)


def sides_in(packed: Packed) -> NDArray[np.int8]:
    """For a call that was asked for them."""
    _, x, rest, _, (_, m) = packed
    *leading, n = x.shape
    return np.ndarray((*leading, m + n), np.int8, rest, x.size // n * (8 * m + 26))


def timeline_of(packed: Packed) -> Timeline:
    spans = packed[3]
    timeline = Timeline(NATIVE_SPAN.unpack_from(spans)[1] if spans else time.perf_counter())
    timeline.extend(spans)
    return timeline


def kept_of(Y: Any, own: tuple[Any, ...]) -> dict[str, Any]:
    """What a result keeps of its call's arrays, for its derivatives."""
    kept = {name: each for name, each in zip(OWN_NAMES, own, strict=False) if each is not None}
    return kept | {"Y": Y} if kept.keys() & NORMS else kept


def field_of(name: str, packed: Packed, Y: Any, own: tuple[Any, ...]) -> Any:
    """That of a `Result`."""
    if name == "_bounds":
        return kept_of(Y, own)
    answers, leading, (route, m) = answers_in(packed), packed[1].shape[:-1], packed[4]
    if name == "certificate":
        return np.zeros((*leading, m))
    if name != "stats":
        array = getattr(answers, name)
        return array.reshape(leading + array.shape[1:])
    spans = timeline_of(packed).spans
    spans.append(Span("total", spans[-1].track, 0, spans[-1].end))
    counters = answers.counters.reshape(*leading, COUNTERS)
    return Stats("cpu", route, counters, answers.stages.reshape(leading), spans)
