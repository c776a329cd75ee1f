// A polyhedron whose variables form a table, as in a transport: each is in one of the table's rows,
// which are disjoint, and in one of the few coupling rows, which are its columns.
//
// With the table's rows solved exactly, only the coupling multipliers are left, and their Hessian
// is small and dense. A block takes some of one point's rows. A round is a sweep over those, which
// leaves partial sums, and then a step that every block of the point takes alike. So a point with
// several blocks needs a launch for each round, and no block reads what another is writing.
#pragma once

#include "cuda/packed_factor.cuh"
#include "cuda/workspace.cuh"

namespace gpuproj {

class TableShare {
 public:
  __device__ TableShare(const Coupling& tables, Arena& shared)
      : t(tables),
        width(tables.width),
        pitch(width | 1),
        point(blockIdx.x / tables.blocks),
        block(blockIdx.x % tables.blocks),
        first(block * tables.rows_a_block),
        rows(smaller(tables.rows_a_block, tables.height - first)),
        column(threadIdx.x & ((1 << tables.lane_bits) - 1)),
        by_thread_(shared.take(blockDim.x)) {}

  __device__ double* take_tile(Arena& shared) const { return shared.take(t.rows_a_block * pitch); }

  // Calls visit(r, the cell in a tile, the cell in the tables), for this thread's column.
  template <class Visit>
  __device__ void each_cell(Visit visit) const {
    for (int r = threadIdx.x >> t.lane_bits; r < rows && column < width;
         r += blockDim.x >> t.lane_bits)
      visit(r, r * pitch + column, (first + r) * width + column);
    __syncthreads();
  }

  // Calls visit(c, the sum of what the threads of that column bring).
  template <class Real, class Visit>
  __device__ void add_by_column(Real own, Visit visit) const {
    Real* const parts = reinterpret_cast<Real*>(by_thread_);
    parts[threadIdx.x] = own;
    __syncthreads();
    BlockPasses::each(width, [&](int c) {
      Real sum = parts[c];
      for (unsigned k = c + (1 << t.lane_bits); k < blockDim.x; k += 1 << t.lane_bits)
        sum += parts[k];
      visit(c, sum);
    });
  }

  // This block's part of the Hessian: the `diagonal`, less the products of the tile's columns.
  template <class Real, class Cell>
  __device__ void write_hessian(const Cell* tile, const Cell* diagonal, Real* packed) const {
    const PackedFactor<Real> hessian{packed, width};
    for (int k = threadIdx.x >> t.lane_bits; k <= column && column < width;
         k += blockDim.x >> t.lane_bits) {
      const auto part = [&](int cell) { return *reinterpret_cast<const Real*>(tile + cell); };
      Real sum = k == column ? static_cast<Real>(diagonal[k]) : 0;
#pragma unroll 4
      for (int r = 0; r < rows; ++r) sum -= part(r * pitch + column) * part(r * pitch + k);
      hessian.at(column, k) = sum;
    }
  }

  // Of what each of the point's blocks has left at that place, `stride` doubles apart.
  template <class Real>
  __device__ Real total(const Real* parts, int stride) const {
    Real sum = parts[0];
#pragma unroll 8
    for (int k = 1; k < t.blocks; ++k) sum += parts[k * stride * (sizeof(double) / sizeof(Real))];
    return sum;
  }

  __device__ double largest(const double* parts, int stride) const {
    double most = 0;
    for (int k = threadIdx.x; k < t.blocks; k += blockDim.x) most = larger(most, parts[k * stride]);
    return BlockPasses::take_largest(most), most;
  }

  const Coupling& t;
  const int width, pitch, point, block, first, rows, column;

 private:
  double* const by_thread_;
};

}  // namespace gpuproj
