"""The order of work in a factorization by one block: see kernels/cuda/factor.cuh."""

from collections.abc import Callable

from gpuproj import _native
from gpuproj._cuda.gpu import Gpu, threads_for
from gpuproj._cuda.structs import Struct
from gpuproj._prepare.rows import Rows

# The schedule lists every multiply-add, at 8 bytes for each.
MOST_FLOPS, MOST_PRODUCTS = 6e7, 3e7
LEVEL_WORK = 1000  # what a level's barriers cost, in multiply-adds: an estimate
FEW_LEVELS = 24  # up to which no other ordering is tried


class _Tables:
    """A schedule on the host, with the work of one factorization and two solves."""

    def __init__(self, ordering: _native.Ordering) -> None:
        self.arrays, self.shift = ordering.analysis.device_tables(), ordering.shift
        self.ordering = ordering
        self.levels = len(self.arrays["level_starts"]) - 1
        self.entries = len(self.arrays["entry_nodes"])
        self.pairs = (len(self.arrays["product_pairs"]) + len(self.arrays["update_pairs"])) // 2
        self.work = 2 * self.pairs + 5 * self.entries + 5 * LEVEL_WORK * self.levels


class Schedule:
    def __init__(self, gpu: Gpu, lines: int, tables: _Tables, negative_nodes: int) -> None:
        self.nodes, self.entries = len(tables.arrays["column_starts"]) - 1, tables.entries
        self.shift, self.work, levels = tables.shift, tables.work, tables.levels
        self.threads = threads_for(max(lines, tables.pairs // (8 * max(levels, 1))))
        on_device = {name: gpu.upload(each) for name, each in tables.arrays.items()}
        sizes = {"nodes": self.nodes, "entries": self.entries, "levels": levels}
        self.struct = Struct("Schedule", negative_nodes=negative_nodes, **sizes, **on_device)


def schedule_for(gpu: Gpu, rows: Rows) -> Schedule | None:
    """Schedule the rows' factor for a block, or return None if it is too large or empty."""
    m, n = rows.matrix.m, rows.matrix.n
    found = (
        best_tables(lambda is_shallow: _native.Ordering(rows.problem, is_shallow)) if m else None
    )
    return Schedule(gpu, max(m, n), found, 0) if found else None


def best_tables(order: Callable[[bool], _native.Ordering]) -> _Tables | None:
    """Take the sparsest ordering, or the shallow one if that leaves a block less work."""
    if not (tables := _tables_for(order(False))):
        return None
    if tables.levels > FEW_LEVELS and (shallow := _tables_for(order(True))):
        return min(tables, shallow, key=lambda each: each.work)
    return tables


def _tables_for(ordering: _native.Ordering) -> _Tables | None:
    fits = ordering.analysis.factor_flops < MOST_FLOPS and ordering.products < MOST_PRODUCTS
    return _Tables(ordering) if fits else None
