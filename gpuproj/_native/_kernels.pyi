"""The CPU kernels: see kernels/python/module.cpp."""

from typing import Any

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
        /,
    ) -> None: ...
    def pending(self, head: int, /) -> int: ...
    def credit(self, stages: NDArray[np.int8], stage: int, /) -> None: ...
    def head(self, count: int, /) -> Points: ...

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
    def reduce(self, given: Given, reduced: Points, own_sides: int, /) -> None: ...
    def deliver(
        self,
        kernels: LaneKernels,
        given: Given,
        reduced: Points,
        tol: float,
        counts_blur: bool,
        x: NDArray[Any],
        multipliers: Floats,
        errors: Floats,
        status: NDArray[np.int8],
        /,
    ) -> int: ...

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

class Faces:
    def __init__(
        self,
        problem: Problem,
        roots: Floats,
        norms: Floats,
        floor: float,
        sides: NDArray[np.int8],
        force: NDArray[Any] | None,
        row_move: NDArray[Any] | None,
        bound_move: NDArray[Any] | None,
        entries: NDArray[Any] | None,
        move: NDArray[Any] | None,
        row_force: NDArray[Any] | None,
        bound_force: NDArray[Any] | None,
        is_done: Mask,
        /,
    ) -> None: ...
    def settle_hopeless(self) -> None: ...
    def solve_disjoint(self) -> None: ...
    def solve_dense(self) -> None: ...
    def iterate(self, kernels: LaneKernels, most_steps: int, /) -> None: ...
    def factorize(self, kernels: LaneKernels, panels: Panels, precise_shift: float, /) -> None: ...

class Analysis:
    order: list[int]
    factor_entries: float
    factor_flops: float
    def __init__(self, problem: Problem, dense_columns: Indices, orders: bool, /) -> None: ...
    def parents(self) -> list[int]: ...
    def device_tables(self) -> dict[str, NDArray[Any]]: ...

class Finisher:
    def __init__(self, analysis: Analysis, shift: float, may_iterate: bool, /) -> None: ...
    def copy(self) -> Finisher: ...
    def run(self, points: Points, tolerance: float, most_work: float, stop: Stop, /) -> float: ...
    def remember(self, points: Points, point: int, /) -> float: ...

class Factor:
    def __init__(self, analysis: Analysis, shift: float, /) -> None: ...
    def refactorize(self, active_rows: Indices, free_columns: Indices, /) -> None: ...
    def modify(self, active_rows: Indices, free_columns: Indices, /) -> bool: ...
    def solve(self, values: Floats, /) -> list[float]: ...

class Panels:
    def __init__(self, analysis: Analysis, /) -> None: ...

class Supernodes:
    def __init__(self, analysis: Analysis, /) -> None: ...

class LaneKernels:
    name: str
    lanes: int
    def sparsa(
        self, problem: Problem, points: Points, tolerance: float, budget: float, stop: Stop, /
    ) -> float: ...
    def newton(
        self,
        problem: Problem,
        panels: Panels,
        points: Points,
        tolerance: float,
        most_steps: int,
        least_shift: float,
        damping: float,
        is_precise: bool,
        stop: Stop,
        /,
    ) -> float: ...
    interior = newton
    lone_interior = newton
    def supernodal_interior(
        self,
        problem: Problem,
        layout: Supernodes,
        points: Points,
        tolerance: float,
        most_steps: int,
        least_shift: float,
        damping: float,
        is_precise: bool,
        stop: Stop,
        /,
    ) -> float: ...
    def shared_face(
        self, neighbour: Finisher, points: Points, tolerance: float, stop: Stop, /
    ) -> None: ...

class Chains:
    fits: bool
    def __init__(self, problem: Problem, signs: Floats, /) -> None: ...
    def solve(self, points: Points, stop: Stop, /) -> None: ...

class DenseModel:
    def __init__(
        self, problem: Problem, equalities: Indices, inequalities: Indices, bounded: Indices, /
    ) -> None: ...
    def solve(self, points: Points, tolerance: float, stop: Stop, /) -> None: ...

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
    lanes: LaneKernels,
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
def read_plain_rows(
    data: bytes, offset: int, delimiter: int, decimal: int, places: Indices, points: Floats, /
) -> tuple[int, int]: ...
