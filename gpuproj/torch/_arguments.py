"""The operators' arguments by name. Their tangents and their needs for gradients have this form.

`matrix` is a dense A, or with a `pattern` of rows and columns, the entries on that. From `matrix`
on, the leading axes of all tensors but `usual` broadcast.
"""

from typing import Any, NamedTuple

import torch

from gpuproj._call.arguments import ARGUMENTS

FIXED = 4  # the arguments before `matrix`


class Projected(NamedTuple):
    problem: Any
    rows: Any
    narrow: Any
    pattern: Any
    matrix: Any
    y: Any
    row_lower: Any
    row_upper: Any
    lower: Any
    upper: Any
    start: Any
    weights: Any = None
    metric: Any = None
    penalty: Any = None
    usual: Any = None  # the polyhedron's rows, columns and values, for the penalty's derivatives
    cost: Any = None
    factor: Any = None  # of a `LowRank`, whose diagonal is the weights
    inward: Any = None  # any tensor here asks for the inward gradient


class Solved(NamedTuple):
    problem: Any
    rows: Any
    wanted: Any  # a bit for each result
    pattern: Any
    matrix: Any
    sides: Any
    y_move: Any
    force: Any
    row_move: Any
    bound_move: Any
    weights: Any = None
    metric: Any = None
    factor: Any = None


Arguments = Projected | Solved


def own_axes(arguments: Arguments) -> dict[str, int]:
    """Count the trailing axes of each tensor that is given and has leading ones."""
    known = ARGUMENTS | {"matrix": ARGUMENTS["A" if arguments.pattern is None else "entries"]}
    return {
        name: len(known[name].axes) if name in known else 1
        for name, each in zip(arguments._fields[FIXED:], arguments[FIXED:], strict=True)
        if each is not None and name not in ("usual", "inward")
    }


def leading_shape(arguments: Arguments) -> torch.Size:
    """Broadcast the arguments' leading shapes. A warm start adds no points."""
    shapes = [
        getattr(arguments, name).shape[:-axes]
        for name, axes in own_axes(arguments).items()
        if name != "start"
    ]
    return shapes[0] if len(shapes) == 1 else torch.broadcast_shapes(*shapes)
