"""A call with labelled arrays: they are matched by label, and the points' labels are kept."""

import sys
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpuproj._base.types import AnyArray
from gpuproj._call.result import Result
from gpuproj._model.bounds import Bounds, without_none
from gpuproj._model.labels import (
    in_order,
    in_order_of_points,
    is_pandas,
    labels_of,
    order_by,
    shared_labels,
)
from gpuproj._model.polyhedron import Parts


def column_order(Y: AnyArray, parts: Parts) -> list[int] | None:
    """The place in Y of each of the model's variables, where Y names them."""
    return order_by("Y", labels_of(Y), parts.variable_names)


def in_model_order(given: Mapping[str, AnyArray], parts: Parts) -> dict[str, AnyArray]:
    """Where the model has no names for them, a variable's bounds follow the labels of Y."""
    variables, rows, found = parts.variable_names, parts.row_names, dict(given)
    for name, value in given.items():
        if name in Bounds._fields and value is not None:
            value = found[name] = without_none(name, value)
        if labels_of(value) is None:
            continue
        by_row = name in ("row_lower", "row_upper", "warm_start", "penalty")
        is_by_point = name not in ("Y", "A", "metric") and is_pandas(value, "DataFrame")
        if is_by_point and is_pandas(given["Y"], "DataFrame"):
            value = in_order_of_points(name, value, given["Y"].index)
        names = None if name == "entries" else rows if by_row else variables
        found[name] = in_order(name, value, names, {"A": rows, "metric": variables}.get(name))
        if found[name] is value and name in ("lower", "upper", "weights", "metric", "A"):
            labels = shared_labels(value, given["Y"])
            found[name] = in_order(name, value, labels, labels if name == "metric" else None)
    return found


def labelled_like(Y: AnyArray, result: Result, order: list[int] | None) -> Result:
    """x follows Y's own order. It is a Series only if that differs from the model's."""
    is_turned = order is not None and order != sorted(order)
    if not (is_pandas(Y, "DataFrame") or is_turned):
        return result
    x = result.x[..., np.argsort(order or ())] if is_turned else result.x
    if not (is_pandas(Y, "DataFrame") or is_pandas(Y, "Series")):
        return replace(result, x=x)
    pandas = sys.modules["pandas"]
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
