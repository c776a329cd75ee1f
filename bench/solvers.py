"""Other solvers as batch projectors: one set-up, then a new linear term for each point."""

from collections.abc import Callable
from typing import Any

import clarabel
import daqp
import numpy as np
import osqp
import piqp
import scipy.sparse as sp

from gpuproj import Polyhedron

LARGEST_DENSE = 1200  # variables, beyond which DAQP's dense matrices are too slow to wait for


def stacked(P: Polyhedron) -> tuple[Any, Any, Any]:
    """The rows, and under them the bounds as rows, leaving out what is free."""
    lower, upper = np.r_[P.row_lower, P.lower], np.r_[P.row_upper, P.upper]
    binds = np.isfinite(lower) | np.isfinite(upper)
    return (
        sp.vstack([P.A, sp.eye_array(P.shape[1])], format="csr")[binds],
        lower[binds],
        upper[binds],
    )


def conic_form(P: Polyhedron) -> tuple[Any, Any, list[Any]]:
    A, lower, upper = stacked(P)
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    return (
        sp.vstack([A[equal], A[above], -A[below]]),
        np.r_[upper[equal], upper[above], -lower[below]],
        cones,
    )


def clarabel_settings(tol: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol
    settings.max_threads = 1
    return settings


def _identity(P: Polyhedron) -> Any:
    return sp.identity(P.shape[1], format="csc")


def by_piqp(P: Polyhedron, Y: Any, tol: float) -> Any:
    A, equal, solver = P.A, P.row_lower == P.row_upper, piqp.SparseSolver()
    ranged = ~equal & (np.isfinite(P.row_lower) | np.isfinite(P.row_upper))
    solver.settings.eps_abs = solver.settings.eps_rel = tol
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = tol
    equalities = sp.csc_matrix(A[equal]), P.row_lower[equal]
    inequalities = sp.csc_matrix(A[ranged]), P.row_lower[ranged], P.row_upper[ranged]
    solver.setup(_identity(P), -Y[0], *equalities, *inequalities, P.lower.copy(), P.upper.copy())
    X = np.empty_like(Y)
    for k, y in enumerate(Y):
        solver.update(c=-y)
        solver.solve()
        X[k] = solver.result.x
    return X


def by_daqp(P: Polyhedron, Y: Any, tol: float) -> Any:
    X = np.full_like(Y, np.nan)
    if P.shape[1] > LARGEST_DENSE:
        return X
    lower, upper = (
        np.r_[P.lower, P.row_lower].clip(-1e30),
        np.r_[P.upper, P.row_upper].clip(max=1e30),
    )
    model = daqp.Model()
    model.settings = {"primal_tol": tol, "iter_limit": 100_000}
    sense = np.where(lower == upper, 5, 0).astype(np.intc)
    if model.setup(np.eye(P.shape[1]), -Y[0], P.A.toarray(), upper, lower, sense)[0] >= 0:
        for k, y in enumerate(Y):
            model.update(f=-y)
            X[k] = model.solve()[0]
    return X


def by_osqp(P: Polyhedron, Y: Any, tol: float) -> Any:
    (A, lower, upper), solver = stacked(P), osqp.OSQP()
    options = {"eps_abs": tol, "eps_rel": tol, "max_iter": 20_000, "verbose": False}
    solver.setup(_identity(P), -Y[0], sp.csc_matrix(A), lower, upper, **options)
    X = np.empty_like(Y)
    for k, y in enumerate(Y):
        solver.update(q=-y)
        X[k] = solver.solve(raise_error=False).x
    return X


def by_clarabel(P: Polyhedron, Y: Any, tol: float) -> Any:
    A, b, cones = conic_form(P)
    solver = clarabel.DefaultSolver(
        _identity(P), -Y[0], sp.csc_matrix(A), b, cones, clarabel_settings(tol)
    )
    X = np.empty_like(Y)
    for k, y in enumerate(Y):
        solver.update(q=-y)
        X[k] = solver.solve().x
    return X


RIVALS: dict[str, Callable[[Polyhedron, Any, float], Any]] = {
    "PIQP": by_piqp,
    "DAQP": by_daqp,
    "OSQP": by_osqp,
    "Clarabel": by_clarabel,
}
