"""The caller's own polyhedron on a GPU, and a chunk's way in and out of the kernels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuproj._call.status import Status
from gpuproj._cuda.coupling import coupling_for
from gpuproj._cuda.gpu import Gpu
from gpuproj._cuda.kinds import direct_kernel
from gpuproj._cuda.matrix import DeviceMatrix
from gpuproj._cuda.structs import Struct, output, table
from gpuproj._cuda.tiny import tiny_variant
from gpuproj._model.bounds import Bounds
from gpuproj._prepare.reduction import Model, with_blocks_of_metric

# The columns of a report, as in kernels/cuda/points.cuh. The last has the bits of a float32.
STATUS, SPARSA_STEPS, STEPS, DISTANCE = range(REPORT_WIDTH := 4)
UNFINISHED = Status.ITERATION_LIMIT
_FIELDS = {"Y": "y", "warm_start": "start", "A": "entries"}


class Outputs(NamedTuple):
    x: Any
    multipliers: Any
    errors: Any
    reports: Any
    rays: Any = None  # without them, a ray takes the place of the multipliers

    @classmethod
    def allocate(cls, empty: Any, count: int, m: int, n: int, dtype: Any) -> "Outputs":
        reports = empty((count, REPORT_WIDTH), np.int32)
        return cls(
            empty((count, n), dtype), empty((count, m), float), empty((count,), float), reports
        )

    def part(self, where: slice) -> "Outputs":
        return Outputs(*(None if array is None else array[where] for array in self))

    def struct(self, tol: float) -> Struct:
        return Struct("Results", **self._asdict() | {"x": output(self.x)}, tol=tol)


class DeviceModel:
    def __init__(self, gpu: Gpu, model: Model) -> None:
        self.gpu, self.is_pattern, self.terms = gpu, model.is_pattern, model.terms
        self.has_own_matrices, n = model.has_own_matrices, model.matrix.n
        problem = with_blocks_of_metric(model, None) if "metric" in model.terms else model.problem
        self.matrix = DeviceMatrix(gpu, model.matrix, problem)
        self.check_entries = (
            self.matrix.partials + self.matrix.check_entries + 2 * n * ("metric" in model.terms)
        )
        self.bounds = Bounds(*map(gpu.upload, model.bounds))
        self.longest_row = int(model.matrix.row_counts.max(initial=0))
        self.kernel = direct_kernel(model.matrix, model.is_pattern, model.terms)
        terms = model.terms - {"cost"}  # which only moves y
        self.tiny_variant = (
            None if terms or model.weights is not None else tiny_variant(model.matrix)
        )
        is_plain = self.kernel is None and not (model.is_pattern or terms) and model.weights is None
        self.coupling = coupling_for(gpu, model.problem) if is_plain else None
        loose = np.flatnonzero(model.matrix.column_counts == 0)
        self.rows_cover_variables = not len(loose) and bool(model.matrix.row_counts.all())
        self.struct = Struct(
            "Model",
            pattern=self.matrix.pattern,
            has_own_entries=model.is_pattern,
            loose_count=len(loose),
            loose_columns=gpu.upload(loose, np.int32),
            to_unit=gpu.upload(1 / model.row_maxima),
            inverse_weights=gpu.upload(model.inverse_weights)
            if len(model.inverse_weights)
            else None,
        )
        usual = self.bounds._asdict() | {"entries": self.matrix.values}
        self._usual = {name: table(gpu.cupy, array) for name, array in usual.items()}

    def given(self, parts: Mapping[str, Any], count: int | None = None) -> Struct:
        """Describe `Batch.parts` on the device, or tables of `count` points, to the kernels."""
        own = {_FIELDS.get(name, name): table(self.gpu.cupy, each) for name, each in parts.items()}
        count = len(parts["Y"]) if count is None else count
        return Struct("Given", count=count, **self._usual | own)

    def by_point(
        self, source: str, function: str, given: Struct, *arguments: Any, shared_bytes: int = 0
    ) -> None:
        """Launch a kernel that takes the model and the points, with a block for each."""
        grid = given.fields["count"], self.matrix.threads
        self.gpu.launch(
            source, function, *grid, self.struct, given, *arguments, shared_bytes=shared_bytes
        )
