#include "cpu/reduction/mapping.h"

#include <algorithm>
#include <cmath>

#include "shared/kkt_error.h"

namespace gpuproj {

void Mapping::reduce(const Points& given, const Points& reduced) const {
  for (int point = 0; point < given.count; ++point) {
    const double* const y = given.y[point];
    double* const reduced_y = const_cast<double*>(reduced.y[point]);
    if (reduced_y != y) {
      for (std::size_t k = 0; k < columns.size(); ++k) reduced_y[k] = y[columns[k]];
      for (std::size_t k = 0; k < column_scales.size(); ++k) reduced_y[k] /= column_scales[k];
    }
    const double* const start = given.multipliers[point];
    double* const reduced_start = reduced.multipliers[point];
    std::fill_n(reduced_start, lower_sources.size(), 0);
    for (std::size_t i = 0; i < reduced_rows.size(); ++i) {
      if (start[i] != 0 && reduced_rows[i] >= 0) {
        reduced_start[reduced_rows[i]] += start[i] / row_factors[i];
      }
    }
  }
}

void Mapping::restore(const Problem& given_problem, const Points& given,
                      const Problem& reduced_problem, const Points& reduced) const {
  for (int point = 0; point < given.count; ++point) {
    const double* const found = reduced.multipliers[point];
    if (reduced.outcome[point] == kPending) {
      for (int j = 0; j < reduced_problem.n(); ++j) {
        reduced.x[point][j] = clip(reduced.y[point][j] + reduced_problem.columns.dot(j, found),
                                   reduced.lower[point][j], reduced.upper[point][j]);
      }
    }
    if (given.x[point] != reduced.x[point]) restore_x(given, reduced, point, given_problem.n());
    double* const multipliers = given.multipliers[point];
    std::fill_n(multipliers, given_problem.m(), 0);
    for (int k = 0; k < reduced_problem.m(); ++k) {
      const int i = found[k] > 0 ? lower_sources[k] : upper_sources[k];
      multipliers[i] = found[k] * row_factors[i];
    }
    restore_pushes(given_problem, given, point, reduced.outcome[point] == kEmpty);
  }
}

void Mapping::restore_x(const Points& given, const Points& reduced, int point, int n) const {
  const double *y = given.y[point], *lower = given.lower[point], *upper = given.upper[point];
  const double* const found = reduced.x[point];
  double* const x = given.x[point];
  for (int j = 0; j < n; ++j) x[j] = clip(y[j], lower[j], upper[j]);
  for (std::size_t k = 0; k < columns.size(); ++k) x[columns[k]] = found[k];
  for (std::size_t k = 0; k < column_scales.size(); ++k) {
    // Rounding must not lift a variable off its bound.
    const int j = columns[k];
    x[j] = found[k] == reduced.lower[point][k] ? lower[j]
           : found[k] == reduced.upper[point][k]
               ? upper[j]
               : clip(found[k] * column_scales[k], lower[j], upper[j]);
  }
}

// Last push first, raises each multiplier until y + A'multipliers reaches the bounds that its row
// imposed. A ray is restored the same way, with y and the bounds taken as zero.
void Mapping::restore_pushes(const Problem& given_problem, const Points& given, int point,
                             bool is_ray) const {
  const Sparse& lines = pushes.columns;
  const double *y = given.y[point], *x = given.x[point];
  double* const multipliers = given.multipliers[point];
  for (int push = lines.lines() - 1; push >= 0; --push) {
    const double sign = pushes.signs[push];
    double needed = 0;
    for (int p = lines.start[push]; p < lines.start[push + 1]; ++p) {
      const int j = lines.index[p];
      if (!is_ray && x[j] != pushes.bounds[p]) continue;
      const double reach = is_ray ? 0 : pushes.bounds[p] - y[j];
      const double pull = inverse_weights.empty() ? reach : reach / inverse_weights[j];
      const double missing = pull - given_problem.columns.dot(j, multipliers);
      needed = larger(needed, sign * missing / lines.value[p]);
    }
    multipliers[pushes.rows[push]] += sign * needed;
  }
}

}  // namespace gpuproj
