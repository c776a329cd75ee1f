"""The order of work in a factorization by one block: see kernels/cuda/factor.cuh."""

from gpuproj import _native
from gpuproj._cuda.gpu import Gpu, threads_for
from gpuproj._cuda.structs import Struct
from gpuproj._prepare.rows import Rows

# The schedule lists every multiply-add, at 8 bytes for each.
MOST_FLOPS, MOST_PRODUCTS = 6e7, 3e7
LEVEL_WORK = 1000  # what a level's barriers cost, in multiply-adds: an estimate


class Schedule:
    def __init__(self, gpu: Gpu, rows: Rows, ordering: _native.Ordering) -> None:
        tables, self.shift = ordering.analysis.device_tables(), ordering.shift
        self.nodes, self.entries = len(tables["column_starts"]) - 1, len(tables["entry_nodes"])
        levels = len(tables["level_starts"]) - 1
        pairs = (len(tables["product_pairs"]) + len(tables["update_pairs"])) // 2
        # Of one factorization and two solves.
        self.work = 2 * pairs + 5 * self.entries + 5 * LEVEL_WORK * levels
        self.threads = threads_for(max(rows.matrix.m, rows.matrix.n, pairs // (8 * levels)))
        on_device = {name: gpu.upload(each) for name, each in tables.items()}
        self.struct = Struct(
            "Schedule", nodes=self.nodes, entries=self.entries, levels=levels, **on_device
        )


def schedule_for(gpu: Gpu, rows: Rows) -> Schedule | None:
    """Schedule the rows' factor for a block, or return None if it is too large or empty."""
    if not rows.matrix.m:
        return None
    ordering = _native.Ordering(rows.problem)
    fits = ordering.analysis.factor_flops < MOST_FLOPS and ordering.products < MOST_PRODUCTS
    return Schedule(gpu, rows, ordering) if fits else None
