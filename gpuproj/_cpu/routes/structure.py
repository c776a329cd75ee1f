"""The general route's analysis of a polyhedron, and what each of its kernels will cost."""

import threading

import numpy as np

from gpuproj import _native
from gpuproj._cpu.lanes import wide_kernels
from gpuproj._cpu.routes.costs import Costs, Sizes
from gpuproj._cpu.routes.dense_columns import dense_columns
from gpuproj._prepare.rows import Rows

# The lanes keep their whole schedule of updates in memory, which grows with the flops.
MOST_LANE_FLOPS = 3e8
MOST_LANE_ENTRIES = 5e6
MOST_SUPERNODAL_ENTRIES = 1e8
MOST_PATTERN_ENTRIES = 2.5e8
MOST_ROWS_OF_FULL_FACTOR = 3000
MAY_ITERATE = True  # bench/ clears this, to measure what conjugate gradients gain


class Structure:
    def __init__(self, rows: Rows, careful: bool) -> None:
        self.rows, matrix = rows, rows.matrix
        dense = dense_columns(matrix)
        if careful and matrix.m <= MOST_ROWS_OF_FULL_FACTOR:
            dense = dense[:0]
        # The rows have unit norm. A border of dense columns loses digits as the shift falls.
        self.shift = 1e-10 if len(dense) else 2.0**-46
        counts = matrix.column_counts.astype(float)
        counts[dense] = np.sqrt(counts[dense])
        products = counts @ counts / 2
        # The ordering forms the pattern of A A'. Where that is too large, so is any factor.
        orders = bool(min(products, matrix.m**2 / 2) < MOST_PATTERN_ENTRIES)
        self.analysis = _native.Analysis(rows.problem, dense, orders)
        flops, fill = self.analysis.factor_flops, self.analysis.factor_entries

        self.fits_lanes = max(flops, 8 * products) < MOST_LANE_FLOPS and fill < MOST_LANE_ENTRIES
        sizes = Sizes(1, matrix.m, matrix.n, len(matrix.values), products, fill, flops)
        self.costs = Costs(sizes, wide_kernels().lanes, self.fits_lanes)
        self.fits_memory = fill < MOST_SUPERNODAL_ENTRIES and orders
        self._supernodes: _native.Supernodes | None = None
        self._panels: _native.Panels | None = None
        self._lock = threading.Lock()

    def new_finisher(self) -> _native.Finisher:
        return _native.Finisher(self.analysis, self.shift, MAY_ITERATE)

    def supernodes(self) -> _native.Supernodes:
        with self._lock:
            if self._supernodes is None:
                self._supernodes = _native.Supernodes(self.analysis)
            return self._supernodes

    def panels(self) -> _native.Panels:
        with self._lock:
            if self._panels is None:
                self._panels = _native.Panels(self.analysis)
            return self._panels
