"""A CVXPY problem as a polyhedron, with the maps from its parameters and to its variables."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import AnyArray
from gpuproj._call.status import Status
from gpuproj._model.bounds import Bounds
from gpuproj._model.polyhedron import Polyhedron
from gpuproj.cvxpy._canonical import form_of
from gpuproj.cvxpy._form import Form, constants_of, selection, varies
from gpuproj.cvxpy._maps import AffineMap, Library, Product
from gpuproj.cvxpy._undo import simplify

TOLERANCES = "tol", "eps", "eps_abs", "eps_rel", "tol_feas", "tol_gap_abs", "tol_gap_rel"
TIME_LIMITS = "time_limit", "time_limit_secs"
LEAST_TOL, MOST_TOL = 1e-12, 1e-3
KEPT_LAYERS = 8


class Compiled:
    """All that a call needs, with nothing of CVXPY. `norm` has the projector's own keyword."""

    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
        parameters, variables = list(parameters), list(variables)
        form, sizes = (
            simplify(form_of(problem, parameters, variables)),
            [p.size for p in parameters],
        )
        self._parameters = [(each.name(), each.shape) for each in parameters]
        (m, self._n), A = form.shape, form.A
        tables = dict(zip(Bounds._fields, (*form.row_limits, *form.limits), strict=True))
        tables |= {"entries": A.values} | self._objective_of(form)
        maps = {name: AffineMap(table, sizes) for name, table in tables.items()}
        values = np.ones(len(A.rows)) if maps["entries"].varies else maps["entries"].constants
        bounds = [
            np.where(varies(tables[name]), end, maps[name].constants)
            for name, end in zip(Bounds._fields, (-np.inf, np.inf) * 2, strict=True)
        ]
        self.polyhedron = Polyhedron(
            sp.csr_array((values, (A.rows, A.columns)), (m, self._n)), *bounds
        )
        self._bounds = {name: maps[name] for name in Bounds._fields}
        self._arguments = {
            name: each for name, each in maps.items() if each.varies or name in ("y", "cost")
        }
        ends = np.cumsum([0, *(each.size for each in variables)])
        self._outputs = [
            (each.shape, Product(form.outputs[where]), AffineMap(form.offsets[where], sizes))
            for k, each in enumerate(variables)
            for where in [slice(ends[k], ends[k + 1])]
        ]

    def run(
        self,
        library: Library,
        values: Sequence[AnyArray],
        layer: Callable[..., Any],
        wants_status: bool,
    ) -> tuple[list[AnyArray], AnyArray]:
        """Return the variables, and the statuses if wanted. `layer` is called as the layers are."""
        xp, (flat, leading) = library.xp, self._flattened(values)
        given = {name: each(library, flat) for name, each in self._arguments.items()}
        if "metric" in given:
            given["metric"] = given["metric"].reshape(*given["metric"].shape[:-1], self._n, self._n)
        y = given.pop("y")
        y = y if tuple(y.shape[:-1]) == leading else xp.broadcast_to(y, (*leading, self._n))
        x, status = (
            layer(y, return_status=True, **given) if wants_status else (layer(y, **given), None)
        )
        found = []
        for shape, product, offsets in self._outputs:
            own = product(library, x)
            if offsets.varies or offsets.has_constants:
                own = own + offsets(library, flat)
            found.append(own.reshape((*leading, *shape)))
        for names in (Bounds._fields[:2], Bounds._fields[2:]) if wants_status else ():
            if names[0] in given or names[1] in given:
                # To the caller, bounds that cross are constraints like any others.
                lower, upper = (self._bounds[name](library, flat) for name in names)
                status = xp.where((lower > upper).any(-1), int(Status.INFEASIBLE), status)
        return found, status

    def _objective_of(self, form: Form) -> dict[str, Any]:
        """Set `norm`, and return the tables of the call's other terms."""
        Q, n, self.norm = form.Q, self._n, dict[str, Any]()
        is_diagonal, count = bool((Q.rows == Q.columns).all()), len(Q.rows)
        name, terms = (
            "weights" if is_diagonal else "metric",
            {"y": 0 * form.cost, "cost": form.cost},
        )
        if varies(Q.values).any():
            places, size = (Q.rows, n) if is_diagonal else (Q.rows * n + Q.columns, n * n)
            return terms | {name: selection(places, np.arange(count), (size, count)) @ Q.values}
        metric = sp.csr_array((constants_of(Q.values), (Q.rows, Q.columns)), (n, n))
        weights = metric.diagonal()
        if not is_diagonal or weights.min() <= 0:
            self.norm = {name: weights if is_diagonal else metric}
            return terms
        self.norm = {} if weights.min() == weights.max() else {"weights": weights}
        return {"y": sp.diags_array(-1 / weights) @ form.cost}

    def _flattened(self, values: Sequence[AnyArray]) -> tuple[list[AnyArray], tuple[int, ...]]:
        if len(values) != len(self._parameters):
            names = ", ".join(name for name, _ in self._parameters)
            raise ValueError(f"the call has {len(values)} values, but the parameters are: {names}")
        flat = []
        leading: tuple[int, ...] = ()
        for value, (name, shape) in zip(values, self._parameters, strict=True):
            own, size = tuple(value.shape[: max(value.ndim - len(shape), 0)]), 1
            if tuple(value.shape[len(own) :]) != shape:
                raise ValueError(
                    f"the parameter {name} has shape {shape}, but its value has "
                    f"{tuple(value.shape)}. Any axes of a batch come first"
                )
            if own and leading and own != leading:
                raise ValueError(
                    f"the parameter {name} has a batch of shape {own}, but an earlier one {leading}"
                )
            for length in shape:
                size *= length
            flat.append(value.reshape((*own, size)))
            leading = own or leading
        return flat, leading


def settings_in(solver_args: Mapping[str, Any] | None) -> tuple[float | None, float | None]:
    """Return the tolerance and the time limit that another solver's arguments ask for."""
    given = dict(solver_args or {})
    tols, limits = (
        [given.pop(k) for k in keys if k in given] for keys in (TOLERANCES, TIME_LIMITS)
    )
    if given:
        message = f"gpuproj has no use for the solver_args {', '.join(map(str, given))}"
        warnings.warn(message, stacklevel=4)
    tols, limits = [each for each in tols if each > 0], [each for each in limits if each > 0]
    return float(np.clip(min(tols), LEAST_TOL, MOST_TOL)) if tols else None, min(
        limits, default=None
    )


class Layers:
    """A problem's layers, by their `solver_args`. `make` takes a polyhedron and a time limit."""

    def __init__(
        self,
        compiled: Compiled,
        solver_args: Mapping[str, Any] | None,
        options: Mapping[str, Any],
        make: Callable[..., Any],
    ) -> None:
        self._compiled, self._options, self._make = compiled, options, make
        self._usual, self._made = dict(solver_args or {}), dict[str, Any]()
        self.usual = self._layer_for(self._usual)

    def __call__(self, solver_args: Mapping[str, Any] | None) -> Any:
        return self._layer_for(self._usual | dict(solver_args)) if solver_args else self.usual

    def _layer_for(self, solver_args: Mapping[str, Any]) -> Any:
        if (key := repr(sorted(solver_args.items()))) not in self._made:
            tol, seconds = settings_in(solver_args)
            options = {**self._compiled.norm, **({"tol": tol} if tol else {}), **self._options}
            while len(self._made) >= KEPT_LAYERS:
                del self._made[next(iter(self._made))]
            self._made[key] = self._make(self._compiled.polyhedron, seconds, **options)
        return self._made[key]
