"""A polyhedron on one device: scaled for SpaRSA, and as given for the certificate."""

from typing import Any

import numpy as np

from gpuproj._cuda import sources
from gpuproj._cuda.lines import lay_out
from gpuproj._prepare.reduction import Model, Reduction, Varying

DTYPES = {"float": np.float32, "double": np.float64}


class DeviceProblem:
    """There is no presolve here, so it serves any bounds."""

    def __init__(self, cupy: Any, device: int, model: Model, precision: str) -> None:
        self.cupy, self.device, self.model = cupy, device, model
        reduction, given = Reduction(model, Varying.uniform(model, True)), model.matrix
        row_norms, column_scales, row_factors = reduction.mapping.scales()
        self.m, self.n = given.m, given.n
        rows = lay_out(self.m, given.rows, given.columns)
        columns = lay_out(self.n, given.columns, given.rows)
        self.row_segments, self.column_segments = rows.segments, columns.segments
        self.partials = 2 * max(rows.segments, columns.segments)
        self.point_entries = 4 * self.n + 6 * self.m + self.partials  # as in `Workspace`
        self.block_count = model.problem.block_count
        self.certificate_entries = self.n + self.m + 3 * self.block_count + self.partials

        def upload(array: Any, dtype: Any = None) -> Any:
            with np.errstate(over="ignore"):  # float32 only opens, and may be useless
                return cupy.asarray(np.ascontiguousarray(array, dtype))

        def or_ones(values: Any) -> Any:
            return values if len(values) else np.ones(self.n)

        with cupy.cuda.Device(device) as handle:
            if precision == "auto":
                ratio = handle.attributes.get("SingleToDoublePrecisionPerfRatio", 2)
                precision = "mixed" if ratio > 4 else "double"
            self.phases = ("float", "double") if precision == "mixed" else ("double",)
            structures = upload(rows.structure), upload(columns.structure)

            def matrix(values: Any, dtype: Any) -> tuple[Any, ...]:
                by_row, by_column = (upload(way.arrange(values), dtype) for way in (rows, columns))
                return structures[0], by_row, structures[1], by_column

            scaled = reduction.rows
            self.given_matrix = matrix(given.values, float)
            self.matrix = {real: matrix(scaled.matrix.values, DTYPES[real]) for real in self.phases}
            weights = [scaled.to_given, scaled.to_unit]
            self.row_weights = {real: upload(weights, DTYPES[real]) for real in self.phases}
            self.scales = (
                upload(1 / row_norms),
                upload(1 / or_ones(column_scales)),
            )
            self.blocks = tuple(upload(each, np.int32) for each in model.problem.blocks())
            self.row_factors = upload(row_factors)
            self.to_unit = upload(1 / model.row_maxima)
            self.inverse_weights = upload(or_ones(model.inverse_weights))
            self.bounds = {name: upload(side) for name, side in model.bounds._asdict().items()}
            # Later calls may come on any stream, and a non-blocking one would not wait for this.
            cupy.cuda.get_current_stream().synchronize()

    def kernel(self, name: str, real: str, function: str) -> Any:
        return sources.kernel(self.cupy, self.device, name, real, function)
