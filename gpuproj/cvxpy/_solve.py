"""A batch of one CVXPY problem, for arrays of NumPy or CuPy."""

import sys
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuproj._base.arrays import library_of, real_array
from gpuproj._base.public import public
from gpuproj._base.types import AnyArray
from gpuproj._pipeline import Projector
from gpuproj.cvxpy._compiled import Compiled, settings_in
from gpuproj.cvxpy._maps import Library

# For each problem that lives: its form, and the options and the projector of its last call.
_kept = weakref.WeakKeyDictionary[Any, tuple[Compiled, dict[str, Any], Projector]]()


@public("gpuproj.cvxpy")
def solve(
    problem: Any,
    values: Mapping[Any, AnyArray] | None = None,
    *,
    return_status: bool = False,
    solver_args: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    **options: Any,
) -> Any:
    """Solve the problem for a batch of `values`, by parameter. One that is left out has its own.

    Returns a dictionary by variable, and with `return_status` also the statuses. The `options` are
    those of `gpuproj.Projector`.
    """
    tol, seconds = settings_in(solver_args)
    options = ({"tol": tol} if tol else {}) | options
    compiled, projector = _set_up(problem, options)
    arrays = _values_of(problem.parameters(), values or {})
    xp = sys.modules["cupy"] if "cupy" in map(library_of, arrays) else np

    def layer(y: AnyArray, return_status: bool = False, **given: AnyArray) -> Any:
        result = projector.project(
            y, time_limit=seconds if time_limit is None else time_limit, **given
        )
        return (result.x, xp.asarray(result.status)) if return_status else result.x

    wide = [xp.asarray(each, dtype=float) for each in arrays]
    with np.errstate(invalid="ignore"):
        found, status = compiled.run(Library(xp, xp.asarray), wide, layer, return_status)
    answers = dict(zip(problem.variables(), found, strict=True))
    return (answers, status if xp is np else status.get()) if return_status else answers


def _set_up(problem: Any, options: dict[str, Any]) -> tuple[Compiled, Projector]:
    if not hasattr(problem, "parameters"):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}")
    compiled, earlier, projector = _kept.get(problem, (None, None, None))
    compiled = compiled or Compiled(problem, problem.parameters(), problem.variables())
    if not projector or earlier != options:
        projector = Projector(compiled.polyhedron, **compiled.norm, **options)
        _kept[problem] = compiled, options, projector
    return compiled, projector


def _values_of(parameters: list[Any], values: Mapping[Any, AnyArray]) -> list[AnyArray]:
    by_identity = {id(key): value for key, value in values.items()}
    for key in values:
        if not any(key is each for each in parameters):
            raise ValueError(f"{key} is not a parameter of the problem")
    found = []
    for each in parameters:
        if (value := by_identity.get(id(each), each.value)) is None:
            raise ValueError(f"the parameter {each.name()} has no value")
        found.append(value if library_of(value) == "cupy" else real_array(each.name(), value))
    return found
