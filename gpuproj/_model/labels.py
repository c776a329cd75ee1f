"""pandas objects are matched to a model by their labels, where those name its variables or rows."""

import sys
from collections.abc import Sequence

from gpuproj._base.arrays import real_array
from gpuproj._base.types import AnyArray
from gpuproj._files.names import match_columns

Names = Sequence[str] | None


def is_pandas(value: object, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def labels_of(value: AnyArray) -> list[object] | None:
    """Those along its last axis."""
    if is_pandas(value, "Series"):
        return list(value.index)
    return list(value.columns) if is_pandas(value, "DataFrame") else None


def order_by(name: str, labels: Sequence[object] | None, names: Names) -> list[int] | None:
    """The place of each of `names` among `labels`, or None if those say nothing about them."""
    if not (names and labels):
        return None
    texts = list(map(str, labels))
    if not all(isinstance(label, str) for label in labels) and set(texts) != set(names):
        return None
    try:
        order = match_columns(texts, names)
    except ValueError as error:
        raise ValueError(f"{name}'s labels do not fit: {error}") from None
    if order and len(texts) != len(names):
        raise ValueError(f"{name} has {len(texts)} labels, but the model has {len(names)} names")
    return order


def shared_labels(value: AnyArray, other: AnyArray) -> Names:
    """The labels of `other`, if `value` has the same ones."""
    own, theirs = labels_of(value), labels_of(other)
    if not own or not theirs or not len(own) == len(theirs) == len(set(own) & set(theirs)):
        return None
    return None if own == theirs else list(map(str, theirs))


def in_order(name: str, value: AnyArray, names: Names, row_names: Names = None) -> AnyArray:
    """`value` itself, or as an array in the order of `names`. A frame's rows follow `row_names`."""
    if (labels := labels_of(value)) is None:
        return value
    order = order_by(name, labels, names)
    rows = order_by(name, list(value.index), row_names) if row_names and value.ndim == 2 else None
    if order is None and rows is None:
        return value
    return real_array(name, value)[rows or slice(None)][..., order or slice(None)]
