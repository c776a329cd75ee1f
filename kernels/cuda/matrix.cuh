// One point's sparse matrix, for all threads of a block. A pass has a barrier before it and after.
#pragma once

#include "cuda/points.cuh"

namespace gpuproj {

template <class Entries>
class BlockMatrix {
 public:
  __device__ BlockMatrix(const Pattern& where, Entries values, Arena& arena)
      : pattern(where), entries(values), partials_(arena.take(where.partials)) {}

  // Calls visit(i, the product of row i with `dense`).
  template <class Dense, class Visit>
  __device__ void each_row(Dense dense, Visit visit) const {
    each_line({pattern.rows, {pattern.row_sources, entries}}, dense, visit);
  }

  template <class Dense, class Visit>
  __device__ void each_column(Dense dense, Visit visit) const {
    each_line(columns(), dense, visit);
  }

  // By one thread alone.
  __device__ double column_times(int j, const double* dense) const {
    return columns().whole_sum(j, dense);
  }

  const Pattern& pattern;
  const Entries entries;

 private:
  struct Values {
    __device__ double operator[](int place) const { return entries[sources[place]]; }

    const int* sources;
    Entries entries;
  };

  __device__ Lines<double, Values> columns() const {
    return {pattern.columns, {pattern.column_sources, entries}};
  }

  template <class Dense, class Visit>
  __device__ void each_line(const Lines<double, Values>& lines, Dense dense, Visit visit) const {
    __syncthreads();
    if (lines.segments > 0) {
      lines.sum_segments(threadIdx.x, blockDim.x, dense, partials_);
      __syncthreads();
    }
    for (int line = threadIdx.x; line < lines.count; line += blockDim.x)
      visit(line, lines.product(line, dense, partials_));
    __syncthreads();
  }

  double* const partials_;
};

// A size is not negative, so its bits keep its order.
GPUPROJ_INLINE void raise_to(double& place, double size) {
  if (size > place) atomicMax(reinterpret_cast<long long*>(&place), __double_as_longlong(size));
}

GPUPROJ_INLINE void lower_to(double& place, double size) {
  if (size < place) atomicMin(reinterpret_cast<long long*>(&place), __double_as_longlong(size));
}

}  // namespace gpuproj
