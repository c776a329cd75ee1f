"""What a call returns from one crossing into the kernels. Only x is an array until more is read."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuproj._call.answers import COUNTERS, Answers
from gpuproj._call.arguments import NORMS, OVERRIDES, Overrides, by_name
from gpuproj._call.stats import NATIVE_SPAN, Span, Stats, Timeline

# The number of unsolved points, x, the other answers, the spans, the route's name and the rows.
Packed = tuple[int, NDArray[Any], bytearray, bytes, str, int]


def answers_in(packed: Packed) -> Answers:
    """View a packed result's buffer as answers, laid out as in kernels/python/whole_calls.h."""
    _, x, rest, *_, m = packed
    count = math.prod(x.shape[:-1])
    multipliers = np.ndarray((count, m), float, rest)
    errors = np.ndarray(count, float, rest, 8 * count * m)
    counters = np.ndarray((count, COUNTERS), np.int32, rest, count * (8 * m + 8))
    stages, status = np.ndarray((2, count), np.int8, rest, count * (8 * m + 24))
    return Answers(x.reshape(count, -1), multipliers, errors, status, stages, counters)


def sides_in(packed: Packed) -> NDArray[np.int8]:
    """Return the sides of the answers' faces, from a packed call that was asked for them."""
    _, x, rest, *_, m = packed
    *leading, n = x.shape
    return np.ndarray((*leading, m + n), np.int8, rest, x.size // n * (8 * m + 26))


def timeline_of(packed: Packed) -> Timeline:
    spans = packed[3]
    timeline = Timeline(NATIVE_SPAN.unpack_from(spans)[1] if spans else time.perf_counter())
    timeline.extend(spans)
    return timeline


def kept_of(given: Mapping[str, Any]) -> dict[str, Any]:
    """Choose the arrays of a call that its result keeps, for its derivatives and its conflicts."""
    needs_points = not given.keys().isdisjoint(NORMS)
    return {
        name: each
        for name, each in given.items()
        if name in (*OVERRIDES, "factor") or (name == "Y" and needs_points)
    }


def field_of(name: str, packed: Packed, Y: Any, overrides: Overrides) -> Any:
    """Form the field of a `Result` that has this name."""
    if name == "_bounds":
        return kept_of(by_name(Y, overrides, None))
    answers, leading, (route, m) = answers_in(packed), packed[1].shape[:-1], packed[4:]
    if name == "certificate":
        return np.zeros((*leading, m))
    if name != "stats":
        array = getattr(answers, name)
        return array.reshape(leading + array.shape[1:])
    spans = timeline_of(packed).spans
    spans.append(Span("total", spans[-1].track, 0, spans[-1].end))
    counters = answers.counters.reshape(*leading, COUNTERS)
    return Stats("cpu", route, counters, answers.stages.reshape(leading), spans)
