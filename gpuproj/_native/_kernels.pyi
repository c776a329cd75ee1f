"""The CPU kernels: see kernels/python/module.cpp."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.types import Floats, Indices, Mask

class Stop:
    def __init__(self, seconds: float, /) -> None: ...
    def cancel(self) -> None: ...
    def requested(self) -> bool: ...

class Problem:
    def __init__(
        self,
        n: int,
        rows: Indices,
        columns: Indices,
        values: Floats,
        to_given: Floats,
        to_unit: Floats,
        /,
    ) -> None: ...
    block_count: int
    def with_blocks_of(self, larger: Problem, /) -> Problem: ...
    def blocks(self) -> tuple[Indices, Indices]: ...

class Points:
    def __init__(
        self,
        problem: Problem,
        y: Floats,
        row_lower: Floats,
        row_upper: Floats,
        lower: Floats,
        upper: Floats,
        size: Floats,
        x: Floats,
        multipliers: Floats,
        outcome: NDArray[np.int8],
        counters: NDArray[np.int32],
        entries: Floats | None,
        penalty: Floats | None,
        /,
    ) -> None: ...
    def pending(self, head: int, /) -> int: ...

class Reduction:
    problem: Problem
    def __init__(
        self,
        given: Problem,
        row_lower: Floats,
        row_upper: Floats,
        lower: Floats,
        upper: Floats,
        inverse_weights: Floats,
        varying_rows: Mask,
        varying_columns: Mask,
        /,
    ) -> None: ...
    def entries(self) -> tuple[Indices, Indices, Floats]: ...
    def bounds(self) -> tuple[Floats, Floats, Floats, Floats]: ...
    def row_weights(self) -> tuple[Floats, Floats]: ...
    def varying_columns(self) -> Indices: ...
    def device_tables(self, given: Problem, /) -> dict[str, NDArray[Any]]: ...

class Given:
    def __init__(
        self,
        problem: Problem,
        y: NDArray[Any],
        row_lower: NDArray[Any],
        row_upper: NDArray[Any],
        lower: NDArray[Any],
        upper: NDArray[Any],
        entries: NDArray[Any] | None,
        start: NDArray[Any] | None,
        weights: NDArray[Any] | None,
        metric: NDArray[Any] | None,
        penalty: NDArray[Any] | None,
        /,
    ) -> None: ...
    def errors(
        self,
        x: Floats,
        multipliers: Floats,
        inverse_weights: Floats,
        errors: Floats,
        origins: Floats | None,
        /,
    ) -> None: ...
    def move_origins(self, weights: Floats, multipliers: Floats, moved: Floats, /) -> None: ...

class FacePlan:
    def __init__(
        self,
        is_diagonal: bool,
        is_path: bool,
        is_dense: bool,
        structure: Structure | None,
        gradient_steps: int,
        precise_shifts: Sequence[float],
        /,
    ) -> None: ...

class FaceSolver:
    def __init__(
        self, problem: Problem, roots: Floats, norms: Floats, floor: float, plan: FacePlan, /
    ) -> None: ...
    def solve(
        self, lanes: Lanes, tables: tuple[Any, ...], hopes: int, /
    ) -> tuple[bytes | None, int]: ...

class Analysis:
    order: list[int]
    factor_entries: float
    factor_flops: float
    def __init__(self, problem: Problem, dense_columns: Indices, orders: bool, /) -> None: ...
    def parents(self) -> list[int]: ...
    def device_tables(self) -> dict[str, NDArray[Any]]: ...

class Factor:
    def __init__(self, analysis: Analysis, shift: float, /) -> None: ...
    def refactorize(self, active_rows: Indices, free_columns: Indices, /) -> None: ...
    def modify(self, active_rows: Indices, free_columns: Indices, /) -> bool: ...
    def solve(self, values: Floats, /) -> list[float]: ...

class LaneKernels:
    name: str
    lanes: int

class Lanes:
    def __init__(self, wide: LaneKernels, narrow: LaneKernels, /) -> None: ...

class Timeline:
    def spans(self) -> bytes: ...

class Work:
    def __init__(
        self,
        points: Points,
        stages: NDArray[np.int8],
        tolerance: float,
        is_warm: bool,
        lanes: Lanes,
        stop: Stop,
        timeline: Timeline,
        /,
    ) -> None: ...

class ReducedChunk:
    def __init__(
        self,
        given: Given,
        reduction: Reduction,
        own_sides: int,
        counters: NDArray[np.int32],
        floor_share: float,
        timeline: Timeline,
        /,
    ) -> None: ...
    def points(self) -> Points: ...
    def arrays(self) -> tuple[Any, ...]: ...
    def deliver(
        self,
        lanes: Lanes,
        tol: float,
        counts_blur: bool,
        x: NDArray[Any],
        multipliers: Floats,
        errors: Floats,
        status: NDArray[np.int8],
        timeline: Timeline,
        /,
    ) -> int: ...

class Prices:
    def __init__(self, *fields: float) -> None: ...

class Structure:
    def __init__(
        self,
        problem: Problem,
        analysis: Analysis,
        shift: float,
        may_iterate: bool,
        prices: Prices,
        /,
    ) -> None: ...

class Neighbour: ...

class CondensedWork:
    steady: float
    solved: int
    has_given_up: bool

class Methods:
    neighbour: Neighbour | None
    has_new_neighbour: bool
    has_interior: bool
    spent: float
    idle: float
    def __init__(self, structure: Structure, work: Work, last: Neighbour | None, /) -> None: ...
    def turn_to(self, work: Work, /) -> None: ...
    def run(self, choice: tuple[int, float], head: int, /) -> None: ...
    def attempt(self, choice: tuple[int, float], head: int, /) -> None: ...
    def sparsa(self, head: int, budget: float, /) -> float: ...
    def limit_steps(self, most: float, /) -> None: ...
    def condense(self, head: int, most_work: float, patience: float, /) -> CondensedWork: ...
    def interior(self, head: int, /) -> None: ...
    def precise(self, head: int, /) -> None: ...
    def finish(self, head: int, most_work: float, /) -> None: ...
    def settle(self, head: int, patience: float, /) -> None: ...
    def remember(self) -> None: ...
    def interior_work(self, points: int, /) -> float: ...

class Route:
    def solve(self, work: Work, /) -> None: ...

class BoxRoute(Route):
    def __init__(self, problem: Problem, /) -> None: ...

class DisjointRowsRoute(Route):
    def __init__(self, problem: Problem, /) -> None: ...

class ChainsRoute(Route):
    fits: bool
    def __init__(self, problem: Problem, signs: Floats, /) -> None: ...

class DenseRoute(Route):
    def __init__(
        self,
        problem: Problem,
        strictness: float,
        equalities: Indices,
        inequalities: Indices,
        bounded: Indices,
        /,
    ) -> None: ...

class ChosenRoute(Route):
    def __init__(
        self, structure: Structure, choice: tuple[int, float], last: Neighbour | None, /
    ) -> None: ...

class Setting:
    def __init__(
        self,
        problem: Problem,
        row_lower: Floats,
        row_upper: Floats,
        lower: Floats,
        upper: Floats,
        inverse_weights: Floats,
        tol: float,
        aim: float,
        lanes: Lanes,
        /,
    ) -> None: ...

class OrdinaryScale:
    def __init__(
        self, mask_reach: float, point_span: float, block_span: float, size: float, /
    ) -> None: ...

class Prepared:
    @overload
    def __init__(self, setting: Setting, kernel: int, stage: int, /) -> None: ...
    @overload
    def __init__(
        self,
        setting: Setting,
        reduction: Reduction,
        varying_rows: Mask,
        varying_columns: Mask,
        route: Route,
        scale: OrdinaryScale | None,
        /,
    ) -> None: ...

class PreparedCalls:
    def add(
        self, y: Any, own: tuple[Any, ...], start: Any, plan: Prepared, label: tuple[str, int], /
    ) -> None: ...
    def run(
        self, y: Any, own: tuple[Any, ...], start: Any, time_limit: object, finds_sides: bool, /
    ) -> tuple[int, NDArray[Any], bytearray, bytes, tuple[str, int]] | None: ...

class Descent:
    def __init__(
        self,
        given: Given,
        rules: Floats,
        states: Floats,
        memory: Floats,
        rows: Indices,
        y: Floats,
        starts: Floats,
        weights: Floats,
        metrics: Floats | None,
        dense: Floats | None,
        /,
    ) -> None: ...
    def review(
        self, values: NDArray[Any], gradients: NDArray[Any], hints: NDArray[Any] | None, /
    ) -> bool: ...
    def advance(
        self, targets: Floats, multipliers: Floats, errors: Floats, is_basic: Floats | None, /
    ) -> int: ...

def descent_entries(m: int, n: int, pairs: int, probes: int, /) -> int: ...
def measure_blocks(problem: Problem, points: Points, reach: float, sizes: Floats, /) -> bool: ...
def tame_masks(
    problem: Problem,
    points: Points,
    reach: float,
    sizes: Floats,
    y: Floats,
    lifts: Floats,
    is_cut: Mask,
    /,
) -> None: ...
def drop_absurd_starts(problem: Problem, points: Points, sizes: Floats, /) -> None: ...
def find_sides(answers: Given, sides: NDArray[np.int8], /) -> None: ...
def sweep(
    kernel: int,
    lanes: Lanes,
    given: Given,
    inverse_weights: Floats,
    tol: float,
    stop: Stop,
    x: NDArray[Any],
    multipliers: Floats,
    errors: Floats,
    status: NDArray[np.int8],
    counters: NDArray[np.int32],
    /,
) -> int: ...
def invert_factors(metrics: Floats, out: Floats, /) -> None: ...
def available_lane_kernels() -> list[LaneKernels]: ...
def solve_disjoint_rows(problem: Problem, points: Points, stop: Stop, /) -> None: ...
def affine_scaling_direction(
    x: Floats,
    gradient: Floats,
    lower: Floats,
    upper: Floats,
    step: float,
    guess: float,
    out: Floats,
    /,
) -> float: ...
def cholmod_version() -> str: ...
def blas_description() -> str: ...
def read_lp_rows(data: bytes, offset: int, /) -> tuple[Any, ...] | None: ...
def read_lp_terms(data: bytes, offset: int, /) -> tuple[Any, ...] | None: ...
def read_mps_columns(data: bytes, offset: int, /) -> tuple[Any, ...] | None: ...
def read_plain_rows(
    data: bytes, offset: int, delimiter: int, decimal: int, places: Indices, points: Floats, /
) -> tuple[int, int]: ...
