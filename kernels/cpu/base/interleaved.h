// A x for one point. Rows of like length go four at a time, which keeps the loop's branch
// predictable and its sums independent: on short rows, about three times a plain product's speed.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>

#include "cpu/base/sparse.h"

namespace gpuproj {

class InterleavedRows {
 public:
  explicit InterleavedRows(const Sparse& rows) : order_(rows.lines()) {
    std::iota(order_.begin(), order_.end(), 0);
    std::stable_sort(order_.begin(), order_.end(),
                     [&](int a, int b) { return rows.count(a) < rows.count(b); });
    while (order_.size() % kGroup != 0) order_.push_back(order_.back());
    groups_.index.reserve(rows.index.size());
    groups_.value.reserve(rows.index.size());
    for (std::size_t first = 0; first < order_.size(); first += kGroup) {
      for (int p = 0; p < rows.count(order_[first + kGroup - 1]); ++p) {
        for (int k = 0; k < kGroup; ++k) {
          const int row = order_[first + k], at = rows.start[row] + p;
          p < rows.count(row) ? groups_.push(rows.index[at], rows.value[at]) : groups_.push(0, 0);
        }
      }
      groups_.end_line();
    }
  }

  // With kMagnitudes, the sums of |a_ij x_j|.
  template <bool kMagnitudes>
  void multiply(const double* x, double* result) const {
    const int* index = groups_.index.data();
    const double* value = groups_.value.data();
    for (int group = 0; group < groups_.lines(); ++group) {
      double sums[kGroup] = {};
      for (const int* end = index + groups_.count(group); index != end;
           index += kGroup, value += kGroup) {
        for (int k = 0; k < kGroup; ++k) {
          const double term = value[k] * x[index[k]];
          sums[k] += kMagnitudes ? std::abs(term) : term;
        }
      }
      for (int k = 0; k < kGroup; ++k) result[order_[group * kGroup + k]] = sums[k];
    }
  }

 private:
  static constexpr int kGroup = 4;

  std::vector<int> order_;
  Sparse groups_;
};

}  // namespace gpuproj
