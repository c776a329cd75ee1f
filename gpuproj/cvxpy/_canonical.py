"""A problem's canonical form, from CVXPY. All that relies on CVXPY's inner layout is here."""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import Indices
from gpuproj.cvxpy._form import Affine, Entries, Form, Limits, constant_table, selection


def form_of(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Form:
    _require_lists(problem, parameters, variables)
    _require_real_and_convex(problem)
    # CVXPY replaces a variable that has attributes, but not a copy of it.
    outputs = [cp.Variable(v.shape) if _has_attributes(v) else v for v in variables]
    copies = [copy == v for copy, v in zip(outputs, variables, strict=True) if copy is not v]
    if not (found := _compiled(cp.Problem(problem.objective, [*problem.constraints, *copies]))):
        raise ValueError(_why_no_qp(problem))
    program, chain = found
    to_ours, n, m = _parameter_map(program, chain, parameters), program.x.size, program.constr_size
    width, dims = to_ours.shape[1], program.cone_dims

    def entries(tensor: Any, height: int) -> Entries:
        cells = sp.coo_array(tensor if tensor is not None else (0, to_ours.shape[0]))
        places, rows = np.unique(cells.row, return_inverse=True)
        table = sp.csr_array((cells.data, (rows, cells.col)), (len(places), to_ours.shape[0]))
        columns, rows = np.divmod(places.astype(np.int64), max(height, 1))
        return Entries.summed(rows, columns, table @ to_ours)

    def ends(values: Any) -> Affine:
        return constant_table(np.asarray(values, float), width)

    whole, Q = entries(program.A, m), entries(program.P, n)
    Q = Entries.summed(
        np.r_[Q.rows, Q.columns], np.r_[Q.columns, Q.rows], sp.vstack([Q.values / 2] * 2, "csr")
    )
    b, is_equality = whole.where(whole.columns == n), np.arange(m) < dims.zero
    lower = selection(b.rows, np.arange(len(b.rows)), (m, len(b.rows)), -1) @ b.values
    upper = sp.vstack([lower[: dims.zero], ends(np.full(m - dims.zero, np.inf))], "csr")
    sources = np.concatenate([program.var_id_to_col[v.id] + _by_columns(v) for v in outputs])
    return Form(
        Q,
        sp.csr_array(program.q)[:n] @ to_ours,
        whole.where(whole.columns < n),
        Limits(lower, upper),
        is_equality,
        Limits(ends(np.full(n, -np.inf)), ends(np.full(n, np.inf))),
        selection(np.arange(len(sources)), sources, (len(sources), n)),
        ends(np.zeros(len(sources))),
    )


def _compiled(problem: Any) -> tuple[Any, Any] | None:
    with warnings.catch_warnings(action="ignore"):  # of the time that this takes
        try:
            data, chain, _ = problem.get_problem_data(cp.OSQP, enforce_dpp=True)
        except cp.SolverError:
            return None
    return data["param_prob"], chain


def _has_attributes(leaf: Any) -> bool:
    return any(each is not None and each is not False for each in leaf.attributes.values())


def _by_columns(leaf: Any) -> Indices:
    """Return the place of each entry in CVXPY's order, which runs down the columns."""
    return np.arange(leaf.size).reshape(leaf.shape, order="F").ravel()


def _parameter_map(program: Any, chain: Any, parameters: Sequence[Any]) -> Any:
    """Return the matrix from the parameters' entries and a 1 to CVXPY's vector of them."""
    reduced = {
        own.id: new
        for each in chain.reductions
        for own, new in getattr(each, "_parameters", {}).items()
    }
    starts, first = program.param_id_to_col, 0
    parts: list[tuple[Any, ...]] = [
        ([program.total_param_size], [sum(each.size for each in parameters)], [1.0])
    ]
    for parameter in parameters:
        places = first + np.arange(parameter.size).reshape(parameter.shape)
        first, new = first + parameter.size, reduced.get(parameter.id, parameter)
        if new.id not in starts:
            continue
        if new is parameter:
            copies = [places.ravel("F")]
        elif parameter.attributes["diag"]:
            copies = [places.diagonal()]
        elif parameter.is_symmetric() and parameter.ndim == 2:
            copies = [each[np.triu_indices(len(places))] for each in (places, places.T)]
        else:
            copies = [places[parameter.sparse_idx]]
        targets = starts[new.id] + np.arange(new.size)
        parts += [(targets, each, np.full(new.size, 1 / len(copies))) for each in copies]
    targets, sources, shares = map(np.concatenate, zip(*parts, strict=True))
    return selection(targets, sources, (program.total_param_size + 1, first + 1), shares)


def _require_lists(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}")
    if not variables:
        raise ValueError("variables is empty, so there would be nothing to return")
    for kind, given, known in (
        ("parameter", parameters, problem.parameters()),
        ("variable", variables, problem.variables()),
    ):
        for each in given:
            if not any(each is other for other in known):
                raise ValueError(f"{_named(each)} is not a {kind} of the problem")
    for each in problem.parameters():
        if (count := sum(each is other for other in parameters)) != 1:
            fault = "is listed twice" if count else "is missing from the parameters"
            raise ValueError(f"the parameter {each.name()} {fault}")


def _require_real_and_convex(problem: Any) -> None:
    for each in (*problem.variables(), *problem.parameters()):
        if each.is_complex():
            raise ValueError(f"{each.name()} is complex, and gpuproj takes only real numbers")
    for each in problem.variables():
        if each.attributes["integer"] or each.attributes["boolean"]:
            raise ValueError(f"the variable {each.name()} is an integer, so the problem is no QP")
    for name, part in _parts_of(problem):
        if not part.is_dcp():
            raise ValueError(f"{name} is not convex by CVXPY's rules (DCP)")
        if not part.is_dpp(quad_form_dpp="qp"):
            raise ValueError(
                f"{name} is not DPP. Give each product of parameters a parameter of its own"
            )


def _why_no_qp(problem: Any) -> str:
    cones = [
        f"the variable {each.name()}" for each in problem.variables() if each.attributes["PSD"]
    ]
    cones += [name for name, part in _parts_of(problem) if part.variables() and not _compiled(part)]
    return (
        f"{cones[0] if cones else 'the problem'} needs a cone. gpuproj takes objectives that are "
        "quadratic or piecewise linear, and constraints that are piecewise linear"
    )


def _parts_of(problem: Any) -> list[tuple[str, Any]]:
    """Name the objective and each constraint, with a problem that has nothing else."""
    return [(f"the objective, {problem.objective},", cp.Problem(problem.objective))] + [
        (f"constraint {k}, {each},", cp.Problem(cp.Minimize(0), [each]))
        for k, each in enumerate(problem.constraints)
    ]


def _named(leaf: Any) -> str:
    return str(leaf.name()) if isinstance(leaf, cp.Expression) else repr(leaf)
