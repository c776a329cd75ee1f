"""Undo the canonical form, in which bounds are rows and each atom brings variables.

Every step holds for all values of the parameters, and keeps the data affine in them.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpuproj._base.types import Floats, Mask
from gpuproj.cvxpy._form import (
    Entries,
    Form,
    Limits,
    constants_of,
    selection,
    varies,
)


def simplify(form: Form) -> Form:
    while True:
        shape = form.shape
        for step in (_turn_rows_into_bounds, _substitute, _fix_at_bounds):
            step(form)
        if form.shape == shape:
            _join_parallel_rows(form)
            return form


class _Slots:
    """Limits that take over those of some rows. Each side can hold one, so constants compete."""

    def __init__(self, own: Limits, of_rows: Limits) -> None:
        self._table = table = sp.vstack([*own, *of_rows], "csr")
        self._values, self._varies = constants_of(table), varies(table)
        self._count, self._rows = own.lower.shape[0], of_rows.lower.shape[0]
        self._sources = np.arange(2 * self._count).reshape(2, self._count)
        self._factors = np.ones((2, self._count))

    def take(self, place: int, row: int, factor: float) -> bool:
        """Add a row's limits, times that factor, to one place if they fit there."""
        offered = (2 * self._count + row + np.array([0, self._rows]))[:: 1 if factor > 0 else -1]
        sources, factors = self._sources[:, place].copy(), self._factors[:, place].copy()
        for side, (held, new, sign) in enumerate(zip(sources, offered, (1, -1), strict=True)):
            old_value, value = (
                sign * factors[side] * self._values[held],
                sign * factor * self._values[new],
            )
            if value == -np.inf:
                continue
            if old_value > -np.inf and (self._varies[held] or self._varies[new]):
                return False
            if value > old_value:
                sources[side], factors[side] = new, factor
        lower, upper = factors * self._values[sources]
        if lower > upper and not self._varies[sources].any():
            return False  # the engine then proves the set empty
        self._sources[:, place], self._factors[:, place] = sources, factors
        return True

    def limits(self) -> Limits:
        pairs = zip(self._factors, self._sources, strict=True)
        return Limits(*(_scaled(factors, self._table[sources]) for factors, sources in pairs))


def _scaled(factors: Floats, table: Any) -> Any:
    return sp.csr_array(sp.diags_array(factors, shape=(len(factors),) * 2) @ table)


def _are_fixed(form: Form) -> Mask:
    """Tell for each row whether no parameter touches its entries."""
    return np.asarray(np.bincount(form.A.rows, varies(form.A.values), form.shape[0]) == 0)


def _turn_rows_into_bounds(form: Form) -> None:
    A, slots = form.A, _Slots(form.limits, form.row_limits)
    is_single = (np.bincount(A.rows, minlength=form.shape[0]) == 1) & _are_fixed(form)
    singles = A.where(is_single[A.rows])
    each = zip(singles.rows, singles.columns, constants_of(singles.values), strict=True)
    taken = [i for i, j, a in each if slots.take(j, i, 1 / a)]
    form.limits = slots.limits()
    form.drop_rows(taken)


def _join_parallel_rows(form: Form) -> None:
    A, slots, firsts = form.A, _Slots(form.row_limits, form.row_limits), dict[Hashable, int]()
    starts, values = np.searchsorted(A.rows, np.arange(form.shape[0] + 1)), constants_of(A.values)
    taken = []
    for i in np.flatnonzero(_are_fixed(form) & (np.diff(starts) > 0)).tolist():
        own = slice(starts[i], starts[i + 1])
        key = A.columns[own].tobytes(), (values[own] / values[own][0]).tobytes()
        first = firsts.setdefault(key, i)
        if first != i and slots.take(first, i, values[starts[first]] / values[starts[i]]):
            taken.append(i)
    form.row_limits = slots.limits()
    form.drop_rows(taken)


def _substitute(form: Form) -> None:
    """Remove each free t that only one equality mentions: t = a'x + b.

    With a term in the objective, a must have one entry, so that Q gains no others.
    """
    (m, n), A, Q = form.shape, form.A, form.Q
    counts, is_fixed = np.bincount(A.rows, minlength=m), _are_fixed(form)
    on_diagonal = Q.where(Q.rows == Q.columns)
    curvatures = selection(on_diagonal.rows, np.arange(size := len(on_diagonal.rows)), (n, size))
    curvatures = sp.csr_array(curvatures @ on_diagonal.values)
    is_curved = np.diff(curvatures.indptr) > 0
    has_cost = np.diff(sp.csr_array(form.cost).indptr) > 0
    is_loose = np.logical_and(*form.limits.are_open()) & (np.bincount(A.columns, minlength=n) == 1)
    is_loose &= np.bincount(Q.rows, minlength=n) == is_curved
    i, j = A.rows, A.columns
    fits = is_loose[j] & form.is_equality[i] & is_fixed[i] & (counts[i] > 1)
    fits &= (counts[i] == 2) | ~(is_curved | has_cost)[j]
    fits &= ~(varies(curvatures)[j] & varies(form.row_limits.lower)[i])
    # The last such variable of a row, since CVXPY's own tend to come late.
    places = np.flatnonzero(fits)[::-1]
    if not len(places := places[np.unique(i[places], return_index=True)[1]]):
        return
    rows, columns, values = i[places], j[places], constants_of(A.values)
    (others := values.copy())[places] = 0
    slopes = _scaled(-1 / values[places], sp.csr_array((others, (i, j)), (m, n))[rows])
    slopes.eliminate_zeros()
    shifts, own = _scaled(1 / values[places], form.row_limits.lower[rows]), curvatures[columns]

    # One of the two factors is constant.
    is_moving = varies(own)
    pulls = _scaled(constants_of(own) * ~is_moving, shifts)
    pulls = pulls + _scaled(constants_of(shifts) * is_moving, own)
    form.cost = sp.csr_array(form.cost + slopes.T @ (form.cost[columns] + pulls))
    gained, everyone = sp.csr_array(slopes.T.power(2) @ own), np.arange(n)
    form.Q = Entries.summed(
        np.r_[Q.rows, everyone], np.r_[Q.columns, everyone], sp.vstack([Q.values, gained], "csr")
    )
    through = form.outputs[:, columns]
    form.outputs, form.offsets = form.outputs + through @ slopes, form.offsets + through @ shifts
    form.drop_rows(rows)
    form.drop_columns(columns)


def _fix_at_bounds(form: Form) -> None:
    """Put a hidden variable with no price on its bound, if that relaxes every row that has it.

    Such is the t of |x| <= t <= 1.
    """
    (m, n), A = form.shape, form.A
    is_idle = np.bincount(form.Q.rows, minlength=n) + abs(form.outputs).sum(axis=0) == 0
    is_idle &= np.diff(sp.csr_array(form.cost).indptr) == 0
    is_idle &= np.bincount(A.columns, varies(A.values), n) == 0
    values, rows_are_open = constants_of(A.values), form.row_limits.are_open()
    for side, sign in ((0, -1), (1, 1)):
        relaxes = np.where(sign * values > 0, rows_are_open[1][A.rows], rows_are_open[0][A.rows])
        is_open = form.limits.are_open()
        fits = is_idle & (np.bincount(A.columns, ~relaxes, n) == 0) & ~is_open[side]
        # Its two bounds might cross, and the set would then be empty.
        fits &= is_open[1 - side] | ~(varies(form.limits.lower) | varies(form.limits.upper))
        if len(columns := np.flatnonzero(fits)):
            moved = sp.csr_array((values, (A.rows, A.columns)), (m, n))[:, columns]
            moved = moved @ form.limits[side][columns]
            form.row_limits = Limits(*(sp.csr_array(each - moved) for each in form.row_limits))
            return form.drop_columns(columns)
    return None
