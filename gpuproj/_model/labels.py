"""Labelled data, of pandas, Dask, Arrow or Polars, is matched to a model's variables and rows."""

import sys
from collections import Counter
from collections.abc import Iterable, Sequence

from gpuproj._base.arrays import real_array
from gpuproj._base.types import AnyArray
from gpuproj._files.names import match_columns, require_no_near_names

Names = Sequence[str] | None


def checked_names(argument: str, names: Iterable[str] | None) -> tuple[str, ...] | None:
    if isinstance(names, str | set | frozenset) or not isinstance(names, Iterable | None):
        raise TypeError(f"{argument} must be a sequence of strings, not {type(names).__name__}")
    found = () if names is None else tuple(names)
    for k, name in enumerate(found):
        if not isinstance(name, str):
            raise TypeError(f"{argument}[{k}] must be a string, not {type(name).__name__}")
    # An LP file may give several rows one label.
    if argument == "variable_names" and len(set(found)) < len(found):
        raise ValueError(f"{argument} has {Counter(found).most_common(1)[0][0]!r} more than once")
    return tuple(map(str, found)) or None


def is_pandas(value: object, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def labels_of(value: AnyArray) -> list[object] | None:
    """Return the labels along a value's last axis, if it has any."""
    if (library := type(value).__module__.partition(".")[0]) in ("numpy", "torch", "cupy"):
        return None
    if is_pandas(value, "Series"):
        return list(value.index)
    if is_pandas(value, "DataFrame") or library in ("dask", "dask_expr", "polars"):
        return list(getattr(value, "columns", ())) or None
    return getattr(value, "column_names", None) if library == "pyarrow" else None


def order_by(name: str, labels: Sequence[object] | None, names: Names) -> list[int] | None:
    """Find the place of each of `names` among `labels`, or None if those say nothing of them."""
    if not (names and labels):
        return None
    texts = list(map(str, labels))
    if not all(isinstance(label, str) for label in labels) and set(texts) != set(names):
        return None
    try:
        if (order := match_columns(texts, names)) is None:
            require_no_near_names(texts, names)
    except ValueError as error:
        raise ValueError(f"{name}'s labels do not fit: {error}") from None
    if order and len(texts) != len(names):
        raise ValueError(f"{name} has {len(texts)} labels, but the model has {len(names)} names")
    return order


def shared_labels(value: AnyArray, other: AnyArray) -> Names:
    """Return the labels of `other`, if `value` has the same ones."""
    own, theirs = labels_of(value), labels_of(other)
    if not own or not theirs or not len(own) == len(theirs) == len(set(own) & set(theirs)):
        return None
    return None if own == theirs else list(map(str, theirs))


def in_order(name: str, value: AnyArray, names: Names, row_names: Names = None) -> AnyArray:
    """Put a labelled value in the order of `names`, and a frame's rows in that of `row_names`."""
    if (labels := labels_of(value)) is None:
        return value
    order = order_by(name, labels, names)
    has_rows = row_names and is_pandas(value, "DataFrame")
    rows = order_by(name, list(value.index), row_names) if has_rows else None
    if order is None and rows is None:
        return value
    return real_array(name, value)[rows or slice(None)][..., order or slice(None)]


def in_order_of_points(name: str, value: AnyArray, points: AnyArray) -> AnyArray:
    """Order a frame's rows by the points' index, unless the two share no label."""
    own = value.index
    if len(own) != len(points) or own.equals(points) or not own.isin(points).any():
        return value
    if not (own.is_unique and points.is_unique and own.isin(points).all()):
        raise ValueError(
            f"{name}'s index has some of Y's labels, but not each of them once. Reindex it, or "
            f"pass {name}.to_numpy() to take its rows in order"
        )
    return value.reindex(points)
