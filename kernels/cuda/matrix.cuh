// The `Algebra` of shared/algebra.h, for all threads of a block. Each pass ends at a barrier.
#pragma once

#include "cuda/points.cuh"
#include "shared/certificate.h"

namespace gpuproj {

// What needs no matrix.
class BlockPasses {
 public:
  template <class Visit>
  __device__ static void each(int count, Visit visit) {
    for (int k = threadIdx.x; k < count; k += blockDim.x) visit(k);
    __syncthreads();
  }

  template <class... Values>
  __device__ static void add_up(Values&... values) {
    share<sizeof...(Values)>(values...);
  }

  template <class... Values>
  __device__ static void take_largest(Values&... values) {
    share<0>(values...);
  }

  // A size is not negative, so its bits keep its order.
  __device__ static void raise_to(double& place, double size) {
    if (size > place) atomicMax(reinterpret_cast<long long*>(&place), __double_as_longlong(size));
  }

  __device__ static void lower_to(double& place, double size) {
    if (size < place) atomicMin(reinterpret_cast<long long*>(&place), __double_as_longlong(size));
  }

 protected:
  template <class Values, class Dense, class Visit>
  __device__ static void each_line(const Lines<double, Values>& lines, Dense dense,
                                   double* partials, Visit visit) {
    __syncthreads();
    if (lines.segments > 0) {
      lines.sum_segments(threadIdx.x, blockDim.x, dense, partials);
      __syncthreads();
    }
    for (int line = threadIdx.x; line < lines.count; line += blockDim.x)
      visit(line, lines.product(line, dense, partials));
    __syncthreads();
  }

 private:
  template <int kSums, class... Values>
  __device__ static void share(Values&... values) {
    Tally<double, sizeof...(Values), kSums> tally{{values...}};
    tally.share_over_block();
    int k = 0;
    ((values = tally.values[k++]), ...);
  }
};

template <class Entries>
class BlockMatrix : public BlockPasses {
 public:
  __device__ BlockMatrix(const Pattern& where, Entries values, Arena& arena)
      : pattern(where),
        entries(values),
        m(where.m),
        n(where.n),
        blocks(where.blocks),
        partials_(arena.take(where.partials)) {}

  __device__ int row_block(int i) const { return pattern.row_blocks[i]; }
  __device__ int column_block(int j) const { return pattern.column_blocks[j]; }

  template <class Dense, class Visit>
  __device__ void each_row(Dense dense, Visit visit) const {
    each_line(Lines<double, Values>(pattern.rows, {pattern.row_sources, entries}), dense, partials_,
              visit);
  }

  template <class Dense, class Visit>
  __device__ void each_column(Dense dense, Visit visit) const {
    each_line(columns(), dense, partials_, visit);
  }

  template <class Visit>
  __device__ void each_row(const double* x, const double* sizes, double* workspace,
                           Visit visit) const {
    each_row(sizes, [&](int i, Product<double> size) { workspace[i] = size.terms; });
    each_row(x, [&](int i, Product<double> activity) { visit(i, activity, workspace[i]); });
  }

  template <class Visit>
  __device__ void each_entry(int i, Visit visit) const {
    for (int p = pattern.row_starts[i]; p < pattern.row_starts[i + 1]; ++p)
      visit(pattern.entry_columns[p], entries[p]);
  }

  __device__ static double dot(int count, const double* a, const double* b) {
    double sum = 0;
    for (int k = threadIdx.x; k < count; k += blockDim.x) sum += a[k] * b[k];
    return sum;
  }

  // By one thread alone.
  __device__ double column_times(int j, const double* dense) const {
    return columns().whole_sum(j, dense);
  }

  const Pattern& pattern;
  const Entries entries;
  const int m, n, blocks;

 private:
  struct Values {
    __device__ double operator[](int place) const { return entries[sources[place]]; }

    const int* sources;
    Entries entries;
  };

  __device__ Lines<double, Values> columns() const {
    return {pattern.columns, {pattern.column_sources, entries}};
  }

  double* const partials_;
};

class ArrangedMatrix : public BlockPasses {
 public:
  __device__ ArrangedMatrix(const Arranged& tables, double* partials)
      : m(tables.m), n(tables.n), t_(tables), partials_(partials) {}

  template <class Visit>
  __device__ void each_row(const double* dense, Visit visit) const {
    each_line(Lines<double>(t_.rows, t_.row_values), dense, partials_, visit);
  }

  template <class Visit>
  __device__ void each_column(const double* dense, Visit visit) const {
    each_line(Lines<double>(t_.columns, t_.column_values), dense, partials_, visit);
  }

  const int m, n;

 private:
  const Arranged& t_;
  double* const partials_;
};

// It takes 2 n + m + 4 blocks entries of the arena.
template <class Matrix, class Point>
GPUPROJ_INLINE KktError<double> kkt_error(const Matrix& matrix, const Point& point, const double* x,
                                          const double* multipliers, Arena arena) {
  return Certificate<double, Matrix, Point>(matrix, point, x, multipliers, arena).error();
}

}  // namespace gpuproj
