"""The options of a projector and of a call, checked."""

import math
import numbers
import os
import re

from gpuproj._base.arrays import real_vector
from gpuproj._base.types import AnyArray, Floats
from gpuproj._call.terms import require_sound


def checked_device(device: object) -> str:
    if not isinstance(device, str):
        raise TypeError(f"device must be a string such as 'cpu' or 'cuda:0', not {device!r}")
    if not re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", device):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}")
    return device


def checked_precision(precision: str) -> str:
    if precision not in ("auto", "mixed", "double"):
        raise ValueError(f"precision must be 'auto', 'mixed' or 'double', not {precision!r}")
    return precision


def checked_tol(tol: object) -> float:
    value = _number("tol", tol)
    if not 0 < value < 1:
        raise ValueError(f"tol must lie between 0 and 1, but it is {tol}")
    return value


def checked_workers(workers: object) -> int | None:
    return None if workers is None else checked_count("workers", workers, least=1)


def checked_count(name: str, count: object, least: int = 0) -> int:
    if isinstance(count, bool) or not isinstance(count, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {count!r}")
    if int(count) < least:
        raise ValueError(f"{name} must be at least {least}, but it is {count}")
    return int(count)


def checked_time_limit(time_limit: object) -> float:
    seconds = math.inf if time_limit is None else _number("time_limit", time_limit)
    if not seconds >= 0:
        raise ValueError(f"time_limit must be at least 0 seconds, but it is {time_limit}")
    return seconds


def checked_weights(weights: AnyArray, n: int) -> Floats:
    vector = real_vector("weights", weights, n, "variable")
    require_sound("weights", vector)
    return vector


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return float(value)
