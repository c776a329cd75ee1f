// Factors A diag(weights) A' + diag(diagonal) for one point, with all threads of a block.
//
// The columns of one level of the elimination tree are independent. Each entry gathers its own
// updates, so a level needs one barrier and no atomics, and the order of every sum is fixed.
#pragma once

#include "cuda/matrix.cuh"

namespace gpuproj {

// For each task in [first, end), calls finish(task, the sum of term(p) over its range of `starts`).
// Where tasks are few and long, several lanes share each.
template <class Term, class Finish>
GPUPROJ_INLINE void gather(const int* starts, int first, int end, Term term, Finish finish) {
  const int tasks = end - first, terms = starts[end] - starts[first];
  const int threads = blockDim.x, thread = threadIdx.x;
  int bits = 0;  // a shift costs far less than a division
  while (bits < 5 && tasks << (bits + 1) <= threads && tasks << (bits + 3) <= terms) ++bits;
  const int width = 1 << bits, lane = thread & (width - 1);
  for (int base = first + ((thread & -kWarp) >> bits); base < end; base += threads >> bits) {
    const int task = base + ((thread & (kWarp - 1)) >> bits);
    double sum = 0;
    if (task < end) {
      for (int p = starts[task] + lane, last = starts[task + 1]; p < last; p += width)
        sum += term(p);
    }
    for (int reach = width / 2; reach > 0; reach /= 2)
      sum += __shfl_down_sync(kWholeWarp, sum, reach);
    if (task < end && lane == 0) finish(task, sum);
  }
  __syncthreads();
}

// It keeps L D below the diagonal, and the inverse of each pivot on it.
class BlockFactor {
 public:
  __device__ BlockFactor(const BlockMatrix<const double*>& matrix, const Schedule& schedule,
                         Arena& arena)
      : matrix_(matrix), s_(schedule), entries_(arena.take(schedule.entries)) {}

  __device__ int nodes() const { return s_.nodes; }

  template <class Visit>
  __device__ void each_pull(const double* values, Visit visit) const {
    matrix_.each_column(values, [&](int j, Product<double> pull) { visit(j, pull.sum); });
  }

  // `diagonal` must be positive. It is also the floor for a pivot that rounding has eaten.
  __device__ void factorize(const double* weights, const double* diagonal) const {
    const double* const values = matrix_.entries;
    __syncthreads();
    // A dense column enters as the border w a with the corner -w, whose Schur complement is w a a'.
    const auto product = [&](int p) {
      const int a = s_.product_pairs[2 * p], b = s_.product_pairs[2 * p + 1];
      return weights[matrix_.pattern.entry_columns[a]] * values[a] * (b < 0 ? 1 : values[b]);
    };
    gather(s_.product_starts, 0, s_.entries, product,
           [&](int entry, double sum) { entries_[entry] = sum; });
    const auto update = [&](int p) {
      const int a = s_.update_pairs[2 * p], b = s_.update_pairs[2 * p + 1];
      return entries_[a] * entries_[s_.entry_pivots[a]] * entries_[b];
    };
    const auto finish = [&](int entry, double sum) {
      double value = entries_[entry] - sum;
      if (s_.entry_pivots[entry] == entry) {
        const int node = s_.entry_nodes[entry], border = node - matrix_.m;
        value = node < s_.negative_nodes ? 1 / negative_pivot(value, diagonal[node])
                : border < 0
                    ? 1 / (magnitude(value) + diagonal[node])
                    : -1 / (magnitude(value) + larger(weights[s_.dense_columns[border]], 1e-100));
      }
      entries_[entry] = value;
    };
    for (int level = 0; level < s_.levels; ++level) {
      gather(s_.update_starts, s_.column_starts[s_.level_starts[level]],
             s_.column_starts[s_.level_starts[level + 1]], update, finish);
    }
  }

  // In place, on a value for each node.
  __device__ void solve(double* values) const {
    for (int node = matrix_.m + threadIdx.x; node < s_.nodes; node += blockDim.x) values[node] = 0;
    __syncthreads();
    for (int level = 0; level < s_.levels; ++level) {
      gather(
          s_.row_starts, s_.level_starts[level], s_.level_starts[level + 1],
          [&](int p) { return entries_[s_.row_pairs[2 * p]] * values[s_.row_pairs[2 * p + 1]]; },
          [&](int column, double sum) {
            const int pivot = s_.column_starts[column];
            double& value = values[s_.entry_nodes[pivot]];
            value = (value - sum) * entries_[pivot];
          });
    }
    for (int level = s_.levels - 1; level >= 0; --level) {
      gather(
          s_.column_starts, s_.level_starts[level], s_.level_starts[level + 1],
          [&](int p) {
            return s_.entry_pivots[p] == p ? 0 : entries_[p] * values[s_.entry_nodes[p]];
          },
          [&](int column, double sum) {
            const int pivot = s_.column_starts[column];
            values[s_.entry_nodes[pivot]] -= sum * entries_[pivot];
          });
    }
  }

 private:
  const BlockMatrix<const double*>& matrix_;
  const Schedule& s_;
  double* const entries_;
};

}  // namespace gpuproj
