"""The terms of the objective that a call may bring, and what is wrong with those that are refused.

The kernels mark such points as invalid. Only then does Python look, so a sound call pays nothing.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.types import Mask
from gpuproj._model.metric import MOST_ASYMMETRY, Metric


def require_sound(name: str, values: NDArray[Any]) -> None:
    """Raise for malformed weights, metrics, penalties or costs.

    Where each point has its own, one that is not finite or is indefinite spoils only that point.
    """
    if name == "metric":
        return _require_sound_metric(values)
    if name == "cost":
        if values.ndim <= 1 and not np.isfinite(values).all():
            at = _first(~np.isfinite(values))
            raise ValueError(f"{_named(name, at)} is {values[at]}; it must be finite")
        return
    is_wrong = values < 0
    if values.ndim <= 1:
        is_wrong |= ~np.isfinite(values) if name == "weights" else np.isnan(values)
    if is_wrong.any():
        at, kind = _first(is_wrong), "finite" if name == "weights" else "a number"
        raise ValueError(f"{_named(name, at)} is {values[at]}; it must be {kind}, and at least 0")


def _require_sound_metric(Q: NDArray[Any]) -> None:
    if Q.ndim == 2:
        Metric(Q, None)
    Q = Q.astype(float)
    with np.errstate(all="ignore"):
        roots = np.sqrt(np.abs(np.diagonal(Q, axis1=-2, axis2=-1)))
        allowed = MOST_ASYMMETRY * roots[..., :, None] * roots[..., None, :]
        is_finite = np.isfinite(Q).all(axis=(-2, -1), keepdims=True)
        is_skew = (np.abs(Q - Q.swapaxes(-2, -1)) > allowed) & is_finite
    if is_skew.any():
        *point, i, j = at = _first(is_skew)
        mirror = (*point, j, i)
        raise ValueError(
            f"metric is not symmetric: {_named('metric', at)} is {Q[at]}, but "
            f"{_named('metric', mirror)} is {Q[mirror]}"
        )


def _first(marks: Mask) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.argmax(marks), np.shape(marks))))


def _named(name: str, at: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, at))}]" if at else name
