// Carries points from the caller's problem to the presolved and scaled one, and answers back.
#include <algorithm>
#include <cmath>

#include "cpu/base/vectorized.h"
#include "cpu/reduction/reduction.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

enum SideBit { kRowLower = 1, kRowUpper = 2, kLower = 4, kUpper = 8 };

// The reduced points' data is constant for the kernels, and only this file writes it.
double* writable(PerPoint<const double> table, int point) {
  return const_cast<double*>(table[point]);
}

GPUPROJ_VECTORIZED double sum_of_squares(const double* values, int count) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int k = 0; k < count; ++k) sum += values[k] * values[k];
  return sum;
}

// That of an empty row is 1.
GPUPROJ_MEMBER double norm_of(const double* values, int count) {
  double squares = 0;
  if (count >= 16) squares = sum_of_squares(values, count);
  for (int k = 0; k < count && count < 16; ++k) squares += values[k] * values[k];
  if (1e-280 < squares && squares < 1e280) return std::sqrt(squares);
  const double largest = largest_magnitude(values, count);
  if (largest < 1e-300) return 1;
  squares = 0;
  for (int k = 0; k < count; ++k) squares += (values[k] / largest) * (values[k] / largest);
  return largest * std::sqrt(squares);
}

GPUPROJ_VECTORIZED void divide(double* values, const double* by, int count) {
  for (int k = 0; k < count; ++k) values[k] /= by[k];
}

}  // namespace

void Reduction::reduce(const Problem& given_problem, const Given& given, const Points& reduced,
                       const OwnScales& scales, int own_sides) const {
  const int m = problem.m(), n = problem.n();
  GivenPoint own;
  std::vector<double> workspace;
  for (int point = 0; point < given.count; ++point) {
    own.read(given, given_problem, point);
    const bool is_valid = own.is_valid(given_problem, own_sides & (kRowLower | kRowUpper),
                                       own_sides & (kLower | kUpper));
    double* const multipliers = reduced.multipliers[point];
    std::fill_n(multipliers, m, 0);
    reduced.outcome[point] = is_valid ? kPending : kInvalid;
    const_cast<double*>(reduced.size)[point] = is_valid ? own.size : 1;
    if (own.penalty) std::fill_n(writable(reduced.penalty, point), m, kInfinity);
    if (!is_valid) {
      // No kernel takes this point, but passes over the whole chunk must meet ordinary numbers.
      std::fill_n(writable(reduced.y, point), n, 0);
      if (reduced.row_lower.stride)
        std::copy_n(bounds.row_lower.data(), m, writable(reduced.row_lower, point));
      if (reduced.row_upper.stride)
        std::copy_n(bounds.row_upper.data(), m, writable(reduced.row_upper, point));
      if (reduced.lower.stride) std::copy_n(bounds.lower.data(), n, writable(reduced.lower, point));
      if (reduced.upper.stride) std::copy_n(bounds.upper.data(), n, writable(reduced.upper, point));
      std::fill_n(writable(reduced.entries, point), reduced.entries.stride, 0);
      continue;
    }
    reduce_columns(own.y, writable(reduced.y, point));
    if (own_sides) reduce_bounds(own, reduced, point, own_sides);
    if (own.weights || own.entries) {
      const double least_weight =
          own.weights ? scale_own_columns(own, reduced, point, scales.columns[point])
                      : least_weight_;
      scale_own_rows(own, reduced, scales, point, least_weight);
    }
    const double* start = given.start.read(point, given_problem.m(), workspace);
    if (start && !(largest_magnitude(start, given_problem.m()) < kInfinity)) start = nullptr;
    for (int i = 0; start && i < given_problem.m(); ++i) {
      if (start[i] != 0 && reduced_rows_[i] >= 0)
        multipliers[reduced_rows_[i]] += start[i] / row_factor(own, scales, point, i);
    }
    if (!own.penalty) continue;
    for (int k : varying_rows_) {
      const int i = lower_sources_[k];
      writable(reduced.penalty, point)[k] = own.penalty[i] / row_factor(own, scales, point, i);
    }
  }
}

void Reduction::reduce_columns(const double* given, double* reduced) const {
  const int n = problem.n();
  if (removed_columns_.empty()) {
    std::copy_n(given, n, reduced);
  } else {
    for (int k = 0; k < n; ++k) reduced[k] = given[columns_[k]];
  }
  for (std::size_t k = 0; k < column_scales.size(); ++k) reduced[k] /= column_scales[k];
}

void Reduction::reduce_bounds(const GivenPoint& given, const Points& reduced, int point,
                              int own_sides) const {
  const auto by_row = [&](const double* own, const std::vector<double>& usual, double* out) {
    std::copy(usual.begin(), usual.end(), out);
    for (int k : varying_rows_) {
      const int i = lower_sources_[k];
      out[k] = (own[i] - fixed_parts_[i]) / row_norms[k];
    }
  };
  const auto by_column = [&](const double* own, const std::vector<double>& usual, double* out) {
    if (varying_columns_.size() == columns_.size()) return reduce_columns(own, out);
    std::copy(usual.begin(), usual.end(), out);
    for (int k : varying_columns_)
      out[k] = own[columns_[k]] / (column_scales.empty() ? 1 : column_scales[k]);
  };
  if (own_sides & kLower) by_column(given.lower, bounds.lower, writable(reduced.lower, point));
  if (own_sides & kUpper) by_column(given.upper, bounds.upper, writable(reduced.upper, point));
  if (given.entries) return;
  if (own_sides & kRowLower)
    by_row(given.row_lower, bounds.row_lower, writable(reduced.row_lower, point));
  if (own_sides & kRowUpper)
    by_row(given.row_upper, bounds.row_upper, writable(reduced.row_upper, point));
}

GPUPROJ_VECTORIZED double Reduction::scale_own_columns(const GivenPoint& given,
                                                       const Points& reduced, int point,
                                                       double* scales) const {
  const int n = problem.n();
  reduce_columns(given.inverse_weights, scales);
  const double least_weight = n ? 1 / largest_magnitude(scales, n) : 1;
  for (int k = 0; k < n; ++k) scales[k] = std::sqrt(larger(scales[k] * least_weight, 1e-200));
  for (const PerPoint<const double>& table : {reduced.y, reduced.lower, reduced.upper}) {
    if (table.stride) divide(writable(table, point), scales, n);
  }
  return least_weight;
}

// With entries of its own everything varies, so a point's rows and entries keep their places.
GPUPROJ_VECTORIZED void Reduction::scale_own_rows(const GivenPoint& given, const Points& reduced,
                                                  const OwnScales& own, int point,
                                                  double least_weight) const {
  const Sparse& rows = problem.rows;
  const double *const source = given.entries ? given.entries : rows.value.data(), *const scales =
                                                                                      scales_of(
                                                                                          own,
                                                                                          point);
  double *const entries = writable(reduced.entries, point), *const norms = own.rows[point];
  const int* const columns = rows.index.data();
  const int m = problem.m(), count = rows.entries();
  for (int p = 0; p < count && scales; ++p) entries[p] = source[p] * scales[columns[p]];
  const double* const scaled = scales ? entries : source;
  for (int i = 0; i < m; ++i) norms[i] = norm_of(scaled + rows.start[i], rows.count(i));
  for (int i = 0; i < m; ++i) {
    const double inverse = 1 / norms[i];
    for (int p = rows.start[i], end = rows.start[i + 1]; p < end; ++p)
      entries[p] = inverse * scaled[p];
  }
  if (given.entries) {
    std::copy_n(given.row_lower, m, writable(reduced.row_lower, point));
    std::copy_n(given.row_upper, m, writable(reduced.row_upper, point));
  }
  for (const PerPoint<const double>& table : {reduced.row_lower, reduced.row_upper}) {
    if (table.stride) divide(writable(table, point), norms, m);
  }
  for (int i = 0; i < m; ++i) norms[i] = least_weight / norms[i];
}

double Reduction::row_factor(const GivenPoint& given, const OwnScales& scales, int point,
                             int i) const {
  const double own = scales.rows.data ? scales.rows[point][reduced_rows_[i]] : 1;
  return given.entries ? own : own * row_factors[i];
}

const double* Reduction::scales_of(const OwnScales& scales, int point) const {
  return column_scales.empty() ? scales.columns[point] : column_scales.data();
}

void Reduction::restore(const Problem& given_problem, const GivenPoint& given,
                        const Points& reduced, const OwnScales& scales, int point, double* x,
                        double* multipliers) const {
  const double* const found = reduced.multipliers[point];
  if (reduced.outcome[point] == kPending) {
    const Sparse& rows = problem.rows;
    const double* const entries = reduced.entries.data ? reduced.entries[point] : rows.value.data();
    double* const last = reduced.x[point];
    std::copy_n(reduced.y[point], problem.n(), last);
    for (int i = 0; i < problem.m(); ++i) {
      for (int p = rows.start[i]; p < rows.start[i + 1]; ++p)
        last[rows.index[p]] += found[i] * entries[p];
    }
    for (int j = 0; j < problem.n(); ++j)
      last[j] = clip(last[j], reduced.lower[point][j], reduced.upper[point][j]);
  }
  restore_x(given, reduced, scales_of(scales, point), point, x);
  std::fill_n(multipliers, given_problem.m(), 0);
  for (int k = 0; k < problem.m(); ++k) {
    if (found[k] == 0) continue;
    const int i = found[k] > 0 ? lower_sources_[k] : upper_sources_[k];
    multipliers[i] = found[k] * row_factor(given, scales, point, i);
    if (!given.penalty) continue;
    // A penalty that is spent must come back exactly.
    const double most = given.penalty[i];
    multipliers[i] = std::abs(found[k]) >= reduced.penalty[point][k]
                         ? std::copysign(most, found[k])
                         : clip(multipliers[i], -most, most);
  }
  restore_pushes(given_problem, given, x, reduced.outcome[point] == kEmpty, multipliers);
}

void Reduction::restore_x(const GivenPoint& given, const Points& reduced, const double* scales,
                          int point, double* x) const {
  const double* const found = reduced.x[point];
  for (int j : removed_columns_) x[j] = clip(given.y[j], tightened_lower_[j], tightened_upper_[j]);
  if (removed_columns_.empty()) {
    std::copy_n(found, columns_.size(), x);
  } else {
    for (std::size_t k = 0; k < columns_.size(); ++k) x[columns_[k]] = found[k];
  }
  for (std::size_t k = 0; k < columns_.size() && scales; ++k) {
    // Rounding must not lift a variable off its bound.
    const int j = columns_[k];
    const double lower = column_varies_[j] ? given.lower[j] : tightened_lower_[j],
                 upper = column_varies_[j] ? given.upper[j] : tightened_upper_[j];
    x[j] = found[k] == reduced.lower[point][k]   ? lower
           : found[k] == reduced.upper[point][k] ? upper
                                                 : clip(found[k] * scales[k], lower, upper);
  }
}

// Last push first, raises each multiplier until y + A'multipliers reaches the bounds that its row
// imposed. A ray is restored the same way, with y and the bounds taken as zero.
void Reduction::restore_pushes(const Problem& given_problem, const GivenPoint& given,
                               const double* x, bool is_ray, double* multipliers) const {
  const Sparse& lines = pushes_.columns;
  const double* const inverse =
      inverse_weights.empty() ? given.inverse_weights : inverse_weights.data();
  for (int push = lines.lines() - 1; push >= 0; --push) {
    const double sign = pushes_.signs[push];
    double needed = 0;
    for (int p = lines.start[push]; p < lines.start[push + 1]; ++p) {
      const int j = lines.index[p];
      if (!is_ray && x[j] != pushes_.bounds[p]) continue;
      const double reach = is_ray ? 0 : pushes_.bounds[p] - given.y[j];
      const double pull = inverse ? reach / inverse[j] : reach;
      const double missing = pull - given_problem.columns.dot(j, multipliers);
      needed = larger(needed, sign * missing / lines.value[p]);
    }
    multipliers[pushes_.rows[push]] += sign * needed;
  }
}

}  // namespace gpuproj
