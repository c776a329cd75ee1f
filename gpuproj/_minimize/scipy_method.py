"""`minimize`, as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, OptimizeResult, OptimizeWarning

from gpuproj._base.public import public
from gpuproj._base.types import Floats
from gpuproj._call.status import UnsolvedWarning
from gpuproj._minimize.differences import Differences
from gpuproj._minimize.domain import Domain
from gpuproj._minimize.interface import minimize
from gpuproj._model.polyhedron import Polyhedron, sized_for

_OPTIONS = ("method", "maxiter", "time_limit", "device", "workers", "hess_diagonal")


@public()
def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float = 1e-6,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Serve as the `method` of ``scipy.optimize.minimize``. See docs/minimize.md."""
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    rows = [each for each in listed if each is not None]
    for k, each in enumerate(rows):
        if not isinstance(each, LinearConstraint):
            raise TypeError(
                f"constraints[{k}] is a {type(each).__name__}, which may be nonlinear. gpuproj "
                "takes only linear constraints, each as a scipy.optimize.LinearConstraint"
            )
    unused = [*(options.keys() - _OPTIONS), *["hess"] * (hess is not None or hessp is not None)]
    if unused:
        warnings.warn(f"gpuproj does not use {', '.join(sorted(unused))}", OptimizeWarning, 3)
    own = {name: options[name] for name in _OPTIONS if options.get(name) is not None}
    if curvatures := own.get("hess_diagonal"):
        own["hess_diagonal"] = lambda x: curvatures(x, *args)
    P, calls = sized_for(Polyhedron.from_scipy(rows, bounds), np.shape(x0)), 0

    def value_at(x: Floats) -> float:
        nonlocal calls
        calls += 1
        if (value := np.asarray(fun(x.copy(), *args))).size != 1:
            raise ValueError(f"fun must return one number, but its result has shape {value.shape}")
        return float(value.item())

    domain = Domain(P, rows)
    differences = Differences(value_at, domain)

    def both(x: Floats) -> tuple[float, Any]:
        value = value_at(x := domain.within(x))
        if callable(jac):
            return value, np.reshape(jac(x, *args), x.shape)
        return value, differences.gradient(x, value)

    def call_back(present: OptimizeResult) -> None:
        assert callback
        present.x = domain.within(present.x)
        if _takes_a_result(callback):
            callback(intermediate_result=_as_scipys(present, calls))
        else:
            callback(present.x)

    with warnings.catch_warnings(action="ignore", category=UnsolvedWarning):  # `success` tells
        found = minimize(
            both, np.asarray(x0, float), P, tol=tol, callback=call_back if callback else None, **own
        )
    found.x = domain.within(found.x)
    result = _as_scipys(found, calls)
    if disp:
        print(result.message)
    return result


def _takes_a_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # it is built in
        return False


def _as_scipys(found: OptimizeResult, calls: int) -> OptimizeResult:
    numbers = {name: found[name].item() for name in ("fun", "residual", "nit", "status", "solved")}
    return OptimizeResult(found, **numbers, nfev=calls, njev=found.nfev)
