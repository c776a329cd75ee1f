#include "cpu/reduction/reduction.h"

#include <algorithm>

namespace gpuproj {
namespace {

// Returns the norm that they had, or 1 if there are none.
double normalize(double* first, double* last) {
  double largest = 0, squares = 0;
  for (double* a = first; a != last; ++a) largest = std::max(largest, std::abs(*a));
  if (largest == 0) return 1;
  for (double* a = first; a != last; ++a) {
    *a /= largest;  // so that the squares stay in range
    squares += *a * *a;
  }
  const double norm = std::sqrt(squares);
  for (double* a = first; a != last; ++a) *a /= norm;
  return largest * norm;
}

}  // namespace

Reduction::Reduction(const Problem& given, Bounds given_bounds, std::vector<double> weights,
                     const Varying& varying)
    : inverse_weights(std::move(weights)), column_varies_(varying.columns) {
  const int m = given.m();
  Presolved presolved = presolve(given, std::move(given_bounds), varying);
  const Merges merges = merge_duplicate_rows(presolved, varying);
  Sparse rows = scale_rows(presolved, merges, choose_columns(presolved, varying));

  std::vector<double> to_given(rows.lines()), to_unit(rows.lines());
  row_factors.assign(m, least_weight_);
  for (int i = 0; i < m; ++i) {
    const int k = reduced_rows_[i];
    if (k < 0) continue;
    if (varying.rows[i]) varying_rows_.push_back(k);
    const double norm = row_norms[k] * merges.ratios[i];
    row_factors[i] /= norm;
    to_given[k] = std::max(to_given[k], std::abs(norm));
    to_unit[k] = std::max(to_unit[k], std::abs(norm) * given.to_unit[i]);
  }
  problem = Problem(std::move(rows), std::move(to_given), std::move(to_unit));
  pushes_ = std::move(presolved.pushes);
  fixed_parts_ = std::move(presolved.fixed_parts);
  tightened_lower_ = std::move(presolved.bounds.lower);
  tightened_upper_ = std::move(presolved.bounds.upper);
}

// Returns the reduced column for each of the caller's that stays.
std::vector<int> Reduction::choose_columns(const Presolved& presolved, const Varying& varying) {
  const bool has_weights = !inverse_weights.empty();
  if (has_weights) {
    least_weight_ = 1 / *std::max_element(inverse_weights.begin(), inverse_weights.end());
  }
  std::vector<char> is_used(varying.columns);
  for (int j : presolved.rows.index) is_used[j] = true;
  std::vector<int> reduced_columns(is_used.size(), -1);
  for (int j = 0; j < presolved.rows.width; ++j) {
    if (!is_used[j]) {
      removed_columns_.push_back(j);
      continue;
    }
    const double scale = has_weights ? std::sqrt(inverse_weights[j] * least_weight_) : 1;
    reduced_columns[j] = static_cast<int>(columns_.size());
    if (varying.columns[j]) varying_columns_.push_back(reduced_columns[j]);
    columns_.push_back(j);
    if (has_weights) column_scales.push_back(scale);
    bounds.lower.push_back(presolved.bounds.lower[j] / scale);
    bounds.upper.push_back(presolved.bounds.upper[j] / scale);
  }
  return reduced_columns;
}

Sparse Reduction::scale_rows(const Presolved& presolved, const Merges& merges,
                             const std::vector<int>& reduced_columns) {
  const std::vector<double>& scales = column_scales;
  Sparse rows;
  rows.width = static_cast<int>(columns_.size());
  rows.reserve(presolved.rows.entries());
  reduced_rows_.assign(presolved.rows.lines(), -1);
  for (int i = 0; i < presolved.rows.lines(); ++i) {
    // A leader comes before the rows that were merged into it.
    reduced_rows_[i] = presolved.is_kept[i] ? rows.lines() : reduced_rows_[merges.leaders[i]];
    if (!presolved.is_kept[i]) continue;
    presolved.rows.each(i, [&](int j, double a) {
      const int k = reduced_columns[j];
      rows.push(k, scales.empty() ? a : a * scales[k]);
    });
    double* const values = rows.value.data();
    const double norm = normalize(values + rows.entries(), values + rows.value.size());
    rows.end_line();
    row_norms.push_back(norm);
    bounds.row_lower.push_back(presolved.bounds.row_lower[i] / norm);
    bounds.row_upper.push_back(presolved.bounds.row_upper[i] / norm);
    lower_sources_.push_back(merges.lower_sources[i]);
    upper_sources_.push_back(merges.upper_sources[i]);
  }
  return rows;
}

}  // namespace gpuproj
