"""The CPU kernels: see kernels/python/module.cpp."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from gpuproj._base.types import Floats, Indices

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
    shape: tuple[int, int]
    block_count: int
    def with_blocks_of(self, larger: Problem, /) -> Problem: ...
    def blocks(self) -> tuple[Indices, Indices]: ...

class VariableTable:
    height: int
    width: int
    def arrays(self) -> tuple[NDArray[Any], ...]: ...

def find_table(problem: Problem, /, most_width: int = ...) -> VariableTable | None: ...

class Reduction:
    problem: Problem
    def entries(self) -> tuple[Indices, Indices, Floats]: ...
    def row_weights(self) -> tuple[Floats, Floats]: ...
    def device_tables(self, given: Problem, /) -> dict[str, NDArray[Any]]: ...

class Given:
    def __init__(
        self, problem: Problem, count: int, arrays: dict[str, Any], own_sides: int, /
    ) -> None: ...
    def errors(
        self,
        lanes: Lanes,
        x: Floats,
        multipliers: Floats,
        inverse_weights: Floats,
        errors: Floats,
        origins: Floats | None,
        /,
    ) -> None: ...
    def move_origins(self, weights: Floats, multipliers: Floats, moved: Floats, /) -> None: ...

class FaceChoice:
    def __init__(
        self,
        is_diagonal: bool,
        is_path: bool,
        is_dense: bool,
        table: VariableTable | None,
        structure: Structure | None,
        gradient_steps: int,
        precise_shifts: Sequence[float],
        /,
    ) -> None: ...

class FaceSolver:
    def __init__(
        self, problem: Problem, roots: Floats, norms: Floats, floor: float, choice: FaceChoice, /
    ) -> None: ...
    def solve(
        self, lanes: Lanes, tables: tuple[Any, ...], promising: int, /
    ) -> tuple[bytes | None, int]: ...

class Analysis:
    order: list[int]
    dense_columns: list[int]
    factor_entries: float
    factor_flops: float
    def __init__(self, problem: Problem, dense_columns: Indices, orders: bool, /) -> None: ...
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

class Ordering:
    shift: float
    products: float
    analysis: Analysis
    def __init__(self, problem: Problem, is_shallow: bool = False) -> None: ...

class Prices:
    newton_step: float
    gradient_step: float
    fits_lanes: bool

class Structure:
    prices: Prices
    calls_blas: bool
    def __init__(self, problem: Problem, lanes: Lanes, /) -> None: ...

class Course:
    reduction: Reduction

class SharedObjective:
    @overload
    def __init__(self, weights: Floats, is_program: bool, /) -> None: ...
    @overload
    def __init__(
        self, diagonal: Floats, rows: Indices, columns: Indices, values: Floats, /
    ) -> None: ...

class ProgramLayout:
    ordering: Ordering
    given: Problem
    def device_tables(self) -> dict[str, NDArray[Any]]: ...

class Plan:
    has_direct_kernel: bool
    courses_made: int
    def __init__(
        self,
        problem: Problem,
        bounds: Sequence[Floats],
        objective: SharedObjective,
        lanes: Lanes,
        /,
        entries: bool,
        weights: bool = False,
        metric: bool = False,
        penalty: bool = False,
        cost: bool = False,
    ) -> None: ...
    def program_layout(self, is_shallow: bool, /) -> ProgramLayout: ...
    def expected_work(self, call: object, batch: object, /) -> float: ...
    def course_for(self, rows_vary: bool, columns_vary: bool, /) -> Course: ...

class Survey:
    def __init__(self, plan: Plan, /) -> None: ...
    def notice(self, given: Given, /) -> bool: ...
    def course(self) -> Course: ...

class ChunkLimits:
    def __init__(self, work: float, values: float) -> None: ...

class Run:
    is_direct: bool
    needs_course: bool
    route_name: str
    pilot_points: int
    work_per_point: float
    def __init__(self, plan: Plan, call: object, batch: object, stop: Stop, /) -> None: ...
    def follow(self, course: Course, /) -> None: ...
    def is_one_chunk(self, limits: ChunkLimits, /) -> bool: ...
    def solve_alone(
        self, given: Given, is_warm: bool, out: object, is_pilot: bool, /
    ) -> tuple[int, bytes]: ...
    def solve_in_turn(
        self, given: Given, is_warm: bool, out: object, turn: int, /
    ) -> tuple[int, bytes]: ...
    def retry(
        self, given: Given, is_warm: bool, out: object, care: int, aim_share: float, /
    ) -> tuple[int, bytes]: ...
    def solve_programs(
        self, given: Given, out: object, has_only_equalities: bool, /
    ) -> tuple[int, bytes]: ...
    def finish(self) -> None: ...

class WholeCalls:
    def __init__(
        self,
        tol: float,
        aim: float,
        limits: ChunkLimits,
        most_work: float,
        work_a_byte: float,
        limits_blas: bool,
    ) -> None: ...
    def add(self, names: Collection[str], plan: Plan, /) -> bool: ...
    def run(
        self,
        y: Any,
        overrides: tuple[Any, ...],
        start: Any,
        time_limit: object,
        finds_sides: bool,
        is_last: bool,
        /,
    ) -> tuple[int, NDArray[Any], bytearray, bytes, str, int] | None: ...

switches: Any  # see kernels/cpu/routes/switches.h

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
def declare_arguments(table: Iterable[object], /) -> None: ...
def find_sides(
    limits: Given, x: NDArray[Any], multipliers: NDArray[Any], sides: NDArray[np.int8], /
) -> None: ...
def is_definite(
    n: int, rows: Indices, columns: Indices, values: Floats, diagonal: float, /
) -> bool: ...
def available_lane_kernels() -> list[LaneKernels]: ...
def solve_knapsack(
    problem: Problem,
    y: Floats,
    lower: Floats,
    upper: Floats,
    target: float,
    size: float,
    x: Floats,
    /,
) -> float | None: ...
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
