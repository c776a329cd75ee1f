// The system of a table's coupling rows once its own rows are eliminated: see base/table.h.
#pragma once

#include <cmath>

#include "cpu/base/dense_matrix.h"
#include "shared/arithmetic.h"

namespace gpuproj {

// It keeps the upper triangle, and then there U of U' D U, with each pivot's inverse.
class CouplingFactor {
 public:
  explicit CouplingFactor(int width) : width_(width), spread_(padded(width)) {}

  void clear() { upper_.reset(width_, width_); }
  double& diagonal(int c) { return upper_[c][c]; }

  // Subtracts weight times the outer product of a vector with `count` entries, in rising `columns`.
  GPUPROJ_MEMBER void eliminate(int count, const int* columns, const double* entries,
                                double weight) {
    if (4 * count < width_ || count < 8) {
      for (int k = 0; k < count; ++k) {
        double *const row = upper_[columns[k]], share = weight * entries[k];
        for (int other = k; other < count; ++other) row[columns[other]] -= share * entries[other];
      }
      return;
    }
    std::fill(spread_.begin(), spread_.end(), 0);
    for (int k = 0; k < count; ++k) spread_[columns[k]] = entries[k];
    for (int k = 0; k < count; ++k) subtract(columns[k], weight * entries[k], spread_.data());
  }

  // Adds shift(c) to each pivot, which is also its floor.
  template <class Shift>
  GPUPROJ_MEMBER void factorize(Shift shift) {
    for (int c = 0; c < width_; ++c) {
      double* const done = upper_[c];
      const double inverse = done[c] = 1 / (std::abs(done[c]) + shift(c));
      for (int k = c + 1; k < width_; ++k) {
        if (done[k] != 0) subtract(k, done[k] * inverse, done);
      }
    }
  }

  GPUPROJ_MEMBER void solve(double* values) const {
    for (int c = 0; c < width_; ++c) {
      const double *const row = upper_[c], known = values[c] * row[c];
#pragma omp simd
      for (int k = c + 1; k < width_; ++k) values[k] -= known * row[k];
    }
    for (int c = width_ - 1; c >= 0; --c) {
      const double* const row = upper_[c];
      values[c] = (values[c] - dense_dot(row + c + 1, values + c + 1, width_ - c - 1)) * row[c];
    }
  }

 private:
  // In whole vectors. What that writes below the diagonal is never read.
  GPUPROJ_MEMBER void subtract(int c, double share, const double* vector) {
    double* const row = upper_[c];
    const int end = upper_.width;
#pragma omp simd
    for (int k = c / 8 * 8; k < end; ++k) row[k] -= share * vector[k];
  }

  const int width_;
  DenseMatrix upper_;
  std::vector<double> spread_;
};

}  // namespace gpuproj
