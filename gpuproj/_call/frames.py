"""A call with labelled arrays: they are matched by label, and the points' labels are kept."""

import sys
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpuproj._base.types import AnyArray
from gpuproj._call.arguments import ARGUMENTS, ROWS, VARIABLES
from gpuproj._call.result import Result
from gpuproj._model.bounds import Bounds, without_none
from gpuproj._model.labels import (
    Names,
    in_order,
    in_order_of_points,
    is_pandas,
    labels_of,
    order_by,
    shared_labels,
)
from gpuproj._model.polyhedron import Parts


def column_order(Y: AnyArray, parts: Parts) -> list[int] | None:
    """Find the place in Y of each of the model's variables, if Y names them."""
    return order_by("Y", labels_of(Y), parts.variable_names)


def names_along(name: str, value: AnyArray, Y: AnyArray, parts: Parts) -> tuple[Names, Names]:
    """Return the order for an argument's last axis, and for the one before if it is a matrix.

    Where the model has no names for its variables, they follow the labels of Y.
    """
    axes = ARGUMENTS[name].axes
    variables: Names = parts.variable_names
    if axes[-1] == VARIABLES and not order_by(name, labels_of(value), variables):
        variables = shared_labels(value, Y) or variables
    *earlier, last = map({ROWS: parts.row_names, VARIABLES: variables}.get, axes)
    return last, earlier[0] if earlier else None


def has_a_row_for_each_point(name: str) -> bool:
    """Return whether a frame that is given for this argument follows the index of Y."""
    return name != "Y" and len(ARGUMENTS[name].axes) == 1


def in_model_order(given: Mapping[str, AnyArray], parts: Parts) -> dict[str, AnyArray]:
    """Bring a call's labelled arrays into the polyhedron's order, and turn None into no bound."""
    Y, found = given["Y"], dict(given)
    for name, value in given.items():
        if name in Bounds._fields and value is not None:
            value = found[name] = without_none(name, value)
        if labels_of(value) is None:
            continue
        if has_a_row_for_each_point(name) and all(
            is_pandas(each, "DataFrame") for each in (value, Y)
        ):
            value = in_order_of_points(name, value, Y.index)
        if name == "factor":  # its rows are the variables
            found[name] = in_order(name, value.T, *names_along("weights", value.T, Y, parts)).T
            continue
        found[name] = in_order(name, value, *names_along(name, value, Y, parts))
    return found


def labelled_like(Y: AnyArray, result: Result, order: list[int] | None) -> Result:
    """Put x in Y's order of columns. It becomes a Series only if that differs from the model's."""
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
