"""What a model file holds, in any format."""

from typing import Any, NamedTuple

from gpuproj._base.types import Floats


class ModelFile(NamedTuple):
    constraints: tuple[Any, ...]  # the arguments of `Polyhedron`
    variable_names: tuple[str, ...] | None = None
    row_names: tuple[str, ...] | None = None
    cost: Floats | None = None
    offset: float = 0.0
    maximizes: bool = False
    is_quadratic: bool = False
    notices: tuple[str, ...] = ()
