"""pandas frames of points: their columns are matched by name, and their labels are kept."""

import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuproj._base.types import AnyArray
from gpuproj._call.result import Result
from gpuproj._files.names import match_columns


def _is_frame(Y: object) -> bool:
    return isinstance(Y, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def column_order(Y: AnyArray, names: Sequence[str] | None) -> list[int] | None:
    """The frame's column for each of the model's variables, where it names them."""
    if not (names and _is_frame(Y) and all(isinstance(label, str) for label in Y.columns)):
        return None
    if len(Y.columns) != len(names):
        raise ValueError(f"Y has {len(Y.columns)} columns, but there are {len(names)} variables")
    try:
        return match_columns(list(Y.columns), names)
    except ValueError as error:
        raise ValueError(f"Y's columns do not fit: {error}") from None


def labelled_like(Y: AnyArray, result: Result, order: list[int] | None) -> Result:
    if not _is_frame(Y) or result.x.shape != Y.shape:
        return result
    x = result.x if order is None else result.x[:, np.argsort(order)]
    return replace(result, x=sys.modules["pandas"].DataFrame(x, Y.index, Y.columns))
