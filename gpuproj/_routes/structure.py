"""The general route's analysis of a polyhedron, and what each of its kernels will cost."""

import threading

import numpy as np

from gpuproj import _native
from gpuproj._routes.dense_columns import dense_columns
from gpuproj._routes.route import Rows

# The lanes keep their whole schedule of updates in memory, which grows with the flops.
MOST_LANE_FLOPS = 3e8
MOST_LANE_ENTRIES = 5e6
MOST_PATTERN_ENTRIES = 2.5e8
MOST_ROWS_OF_FULL_FACTOR = 3000
MAY_ITERATE = True  # bench/ clears this, to measure what conjugate gradients gain
NARROW_SHARE = 0.4  # of a wide tile's work, for a narrow one


class Structure:
    """Work is for one step of a whole wide tile, fitted to the profile on an AVX2 core."""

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
        entries, size = len(matrix.values), matrix.m + matrix.n
        flops, fill = self.analysis.factor_flops, self.analysis.factor_entries

        self.fits_lanes = max(flops, 8 * products) < MOST_LANE_FLOPS and fill < MOST_LANE_ENTRIES
        self.sparsa_step = 2.0 * entries + 6 * matrix.n + 20 * matrix.m + 400
        factorization = 0.38 * flops + 1.5 * products + 1000
        self.newton_step = factorization + 5 * fill + 4 * entries + 50 * size
        self.interior_step = factorization + 8 * fill + 7 * entries + 75 * size
        self.shared_step = 3.0 * fill + 5 * entries + 30 * size
        # For one point, before any has been seen.
        self.finisher_guess = 20 * (2 * entries + 8 * size + 2 * fill) + flops / 4 + 1000
        self._panels: _native.Panels | None = None
        self._lock = threading.Lock()

    def new_finisher(self) -> _native.Finisher:
        return _native.Finisher(self.analysis, self.shift, MAY_ITERATE)

    def panels(self) -> _native.Panels:
        with self._lock:
            if self._panels is None:
                self._panels = _native.Panels(self.analysis)
            return self._panels


def tile_share(kernels: _native.LaneKernels) -> float:
    return NARROW_SHARE if kernels.lanes == 2 else 1.0
