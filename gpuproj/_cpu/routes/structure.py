"""The general route's analysis of a polyhedron, and what each of its kernels will cost."""

from gpuproj import _native
from gpuproj._cpu.lanes import wide_kernels
from gpuproj._cpu.routes.costs import Costs, Sizes
from gpuproj._prepare.ordering import Ordering
from gpuproj._prepare.rows import Rows

# The lanes keep their whole schedule of updates in memory, which grows with the flops.
MOST_LANE_FLOPS = 3e8
MOST_LANE_ENTRIES = 5e6
MOST_SUPERNODAL_ENTRIES = 1e8
MOST_FLOPS_ON_ONE_THREAD = 1e6  # of a factor. Beyond, only Python can hold BLAS to `workers`
MAY_ITERATE = True  # bench/ clears this, to measure what conjugate gradients gain


class Structure:
    def __init__(self, rows: Rows, careful: bool) -> None:
        self.rows, matrix = rows, rows.matrix
        ordering = Ordering(rows, careful)
        self.analysis, self.shift, products = (
            ordering.analysis,
            ordering.shift,
            float(ordering.products),
        )
        flops, fill = self.analysis.factor_flops, self.analysis.factor_entries

        self.calls_blas = flops > MOST_FLOPS_ON_ONE_THREAD
        self.fits_lanes = max(flops, 8 * products) < MOST_LANE_FLOPS and fill < MOST_LANE_ENTRIES
        sizes = Sizes(1, matrix.m, matrix.n, len(matrix.values), products, fill, flops)
        self.costs = Costs(sizes, wide_kernels().lanes, self.fits_lanes)
        self.fits_memory = fill < MOST_SUPERNODAL_ENTRIES and bool(ordering.is_ordered)
        prices = self.costs.prices(self.fits_memory)
        self.native = _native.Structure(
            rows.problem, self.analysis, self.shift, MAY_ITERATE, prices
        )
