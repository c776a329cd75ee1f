"""A call with pandas objects: they are matched by label, and the points' labels are kept."""

import sys
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpuproj._base.types import AnyArray
from gpuproj._call.result import Result
from gpuproj._model.labels import in_order, is_pandas, labels_of, order_by, shared_labels
from gpuproj._model.polyhedron import Parts


def column_order(Y: AnyArray, parts: Parts) -> list[int] | None:
    """The place in Y of each of the model's variables, where Y names them."""
    return order_by("Y", labels_of(Y), parts.variable_names)


def in_model_order(given: Mapping[str, AnyArray], parts: Parts) -> dict[str, AnyArray]:
    """Where the model has no names for them, a variable's bounds follow the labels of Y."""
    variables, rows, found = parts.variable_names, parts.row_names, dict(given)
    for name, value in given.items():
        if labels_of(value) is None or name == "entries":
            continue
        by_row = name in ("row_lower", "row_upper", "warm_start", "penalty")
        found[name] = in_order(
            name, value, rows if by_row else variables, {"A": rows, "metric": variables}.get(name)
        )
        if found[name] is value and name in ("lower", "upper", "weights"):
            found[name] = in_order(name, value, shared_labels(value, given["Y"]))
    return found


def labelled_like(Y: AnyArray, result: Result, order: list[int] | None) -> Result:
    """x follows Y's own order. It is a Series only if that differs from the model's."""
    is_turned = order is not None and order != sorted(order)
    if not (is_pandas(Y, "DataFrame") or is_turned):
        return result
    x, pandas = (
        result.x[..., np.argsort(order or ())] if is_turned else result.x,
        sys.modules["pandas"],
    )
    if x.shape == Y.shape:
        x = (
            pandas.DataFrame(x, Y.index, Y.columns)
            if Y.ndim == 2
            else pandas.Series(x, Y.index, name=Y.name)
        )
        return replace(result, x=x)
    return (
        replace(result, x=pandas.DataFrame(x, columns=Y.index))
        if (x.ndim, Y.ndim) == (2, 1)
        else result
    )
