"""The tables of kernels/cuda/elimination.cuh, for a projection or for its derivatives."""

import math

import numpy as np

from gpuproj._base.types import Mask
from gpuproj._cuda.gpu import Gpu, threads_for
from gpuproj._cuda.matrix import arranged
from gpuproj._cuda.structs import Struct
from gpuproj._model.matrix import Matrix
from gpuproj._prepare.equalities import Equalities, eliminate

IGNORED, EQUALITY = -1, -2  # as in kernels/cuda/elimination.cuh
USUAL_STEPS = 10  # of Newton's method
MOST_CONSTRAINTS = 4096  # whose Gram matrix takes 134 MB
MOST_HELD, SPARE_HELD = 256, 32  # in a point's factor: early steps hold more than the last
LEAST_NORM = 1e-9  # of a constraint's normal. Below it, the equalities fix the constraint's value.


class Elimination:
    """A matrix on a GPU, with the factor of its equalities and the other constraints' normals."""

    def __init__(
        self, gpu: Gpu, matrix: Matrix, equalities: Equalities, is_constraint: Mask
    ) -> None:
        normals = np.vstack([matrix.to_scipy() @ equalities.basis, equalities.basis])
        norms = np.linalg.norm(normals, axis=1)
        kept = np.flatnonzero(is_constraint & (norms > LEAST_NORM))
        roles = np.full(matrix.m + matrix.n, IGNORED, np.int32)
        roles[kept], roles[equalities.rows] = np.arange(len(kept)), EQUALITY
        normals = normals[kept] / norms[kept, None]
        constraints, dimensions = normals.shape
        capacity = min(len(kept), dimensions + SPARE_HELD, MOST_HELD)
        vectors = -(-5 * capacity // 2) + dimensions
        # Few points hold more, and more shared memory would leave room for fewer blocks.
        usual = (dimensions + SPARE_HELD) // 2 + 4
        fitting = math.isqrt(2 * max(gpu.shared_bytes // 8 - vectors, 1)) - 1
        shared_capacity = min(capacity, usual, fitting)
        self.shared_bytes = 8 * (vectors + _triangle(shared_capacity))
        self.threads = threads_for(max(max(matrix.m, matrix.n) // 2, 3 * shared_capacity))
        self.struct = Struct(
            "Elimination",
            equalities=(E := arranged(gpu, equalities.matrix)),
            inverse=(inverse := arranged(gpu, equalities.inverse)),
            equality_rows=gpu.upload(equalities.rows, np.int32),
            row_constraints=gpu.upload(roles[: matrix.m]),
            column_constraints=gpu.upload(roles[matrix.m :]),
            norms=gpu.upload(norms[kept]),
            normals=gpu.upload(normals),
            normals_by_column=gpu.upload(normals.T),
            gram=gpu.upload(normals @ normals.T),
            constraints=constraints,
            dimensions=dimensions,
            capacity=capacity,
            shared_capacity=shared_capacity,
        )
        overflow = _triangle(capacity) * (capacity > shared_capacity)
        partials = max(E.fields["partials"], inverse.fields["partials"])
        common = partials + overflow + matrix.m + len(equalities.rows)
        # The doubles of a point's scratch, less the partial sums of the whole matrix.
        self.face_entries = common + constraints + matrix.n + len(equalities.rows)
        self.projection_entries = (
            common + 6 * constraints + 2 * dimensions + 3 * matrix.n + 6 * len(equalities.rows)
        )
        step_work = min(capacity, usual) ** 3 / 6 + (constraints + capacity) * dimensions
        self.point_work = USUAL_STEPS * (step_work + len(equalities.inverse.values))


def elimination_for(
    gpu: Gpu, matrix: Matrix, is_equality: Mask, is_bounded: Mask
) -> Elimination | None:
    """Eliminate the equalities among rows of unit norm, or return None where that would not pay."""
    is_constraint = np.r_[~is_equality, is_bounded]
    if not matrix.n or np.count_nonzero(is_constraint) > MOST_CONSTRAINTS:
        return None
    equalities = eliminate(matrix, is_equality)
    return Elimination(gpu, matrix, equalities, is_constraint) if equalities else None


def _triangle(side: int) -> int:
    return side * (side + 1) // 2
