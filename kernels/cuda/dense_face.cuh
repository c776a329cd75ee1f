// The `Factor` of shared/face_system.h for a few dense rows. It takes only those that are held, and
// needs no schedule.
#pragma once

#include "cuda/packed_factor.cuh"

namespace gpuproj {

// It takes 2 m + m (m + 1) / 2 entries of the arena.
class DenseFace {
 public:
  __device__ DenseFace(const BlockMatrix<const double*>& matrix, Arena arena)
      : matrix_(matrix),
        members_(reinterpret_cast<int*>(arena.take(matrix.m))),
        values_(arena.take(matrix.m)),
        factor_{arena.next, 0} {}

  __device__ void factorize(const double* weights, const double* diagonal) {
    const int n = matrix_.n;
    for (int i = 0; i < matrix_.m; ++i) {
      if (!(diagonal[i] < kOut)) continue;
      if (threadIdx.x == 0) members_[factor_.count] = i;
      ++factor_.count;
    }
    __syncthreads();
    BlockPasses::each(factor_.count * factor_.count, [&](int place) {
      const int i = place / factor_.count, k = place % factor_.count;
      if (k > i) return;
      const double *const left = row(i), *const right = row(k);
      double sum = 0;
      for (int j = 0; j < n; ++j) sum += left[j] * weights[j] * right[j];
      factor_.at(i, k) = sum;
    });
    factor_.factorize([&](int k) { return diagonal[members_[k]]; });
  }

  // The rows that are not held keep their values.
  __device__ void solve(double* by_row) const {
    BlockPasses::each(factor_.count, [&](int k) { values_[k] = by_row[members_[k]]; });
    factor_.solve(values_, [&](int k, double value) { by_row[members_[k]] = value; });
  }

  template <class Visit>
  __device__ void each_pull(const double* by_row, Visit visit) const {
    BlockPasses::each(matrix_.n, [&](int j) {
      double pull = 0;
      for (int k = 0; k < factor_.count; ++k) pull += row(k)[j] * by_row[members_[k]];
      visit(j, pull);
    });
  }

 private:
  __device__ const double* row(int k) const { return matrix_.entries + members_[k] * matrix_.n; }

  const BlockMatrix<const double*>& matrix_;
  int* const members_;
  double* const values_;
  PackedFactor<double> factor_;
};

}  // namespace gpuproj
