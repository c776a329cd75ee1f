"""The ways to solve a reduced problem, and the one place that chooses among them."""

from collections.abc import Callable

from gpuproj._cpu.routes.closed_forms import box_route, chains_route, disjoint_rows_route
from gpuproj._cpu.routes.dense import dense_route
from gpuproj._cpu.routes.fallback import WithFallback
from gpuproj._cpu.routes.general import GeneralRoute
from gpuproj._cpu.routes.multilevel import (
    LEAF_ENTRIES,
    MultilevelRoute,
    independent_groups,
    rows_below_separator,
)
from gpuproj._cpu.routes.route import Route
from gpuproj._cpu.routes.scales import WithOneScale
from gpuproj._prepare.reduction import Model
from gpuproj._prepare.rows import Rows


def choose_route(rows: Rows) -> Route:
    for kind in (box_route, disjoint_rows_route, chains_route):
        if special := kind(rows):
            return WithFallback(special, rows)
    if dense := dense_route(rows):
        return WithOneScale(WithFallback(dense, rows), rows)
    if len(rows.matrix.values) > 4 * LEAF_ENTRIES:
        groups = independent_groups(rows.matrix)
        if max(map(len, groups)) <= 0.75 * rows.matrix.m:
            return MultilevelRoute(rows, groups, choose_route, top=None)
    return WithOneScale(GeneralRoute(rows), rows)


def chooser_for(model: Model) -> Callable[[Rows], Route]:
    if "penalty" in model.own:
        return route_for_soft_rows
    if model.is_pattern:
        return route_for_own_matrices
    return route_for_own_weights if model.has_own_matrices else choose_route


def route_for_soft_rows(rows: Rows) -> Route:
    return box_route(rows) or WithOneScale(GeneralRoute(rows), rows)


def route_for_own_weights(rows: Rows) -> Route:
    """They change the entries, but not their signs."""
    special = box_route(rows) or chains_route(rows)
    return WithFallback(special, rows) if special else route_for_own_matrices(rows)


def route_for_own_matrices(rows: Rows) -> Route:
    """`rows` is only a pattern, so no route may rely on its values."""
    if dense := rows.matrix.m and dense_route(rows, is_pattern=True):
        return WithOneScale(WithFallback(dense, rows), rows)
    return WithOneScale(GeneralRoute(rows), rows)


def separator_route(rows: Rows) -> Route:
    """The whole separator tree. It is not chosen: see docs/performance.md for its figures."""
    top = GeneralRoute(rows)
    if len(rows.matrix.values) < 2 * LEAF_ENTRIES:
        return top
    groups = independent_groups(rows.matrix, rows_below_separator(*top.elimination_tree()))
    return MultilevelRoute(rows, groups, separator_route, top) if len(groups) > 1 else top
