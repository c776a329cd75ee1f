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

Reduction::Reduction(const Problem& given, Bounds given_bounds, std::vector<double> inverse_weights,
                     bool presolves) {
  const int m = given.m();
  Presolved presolved =
      presolves ? presolve(given, std::move(given_bounds))
                : Presolved{given.rows, std::move(given_bounds), std::vector<char>(m, true), {}};
  const Merges merges = presolves ? merge_duplicate_rows(presolved) : Merges(m);
  mapping.inverse_weights = std::move(inverse_weights);
  Sparse rows = scale_rows(presolved, merges, choose_columns(presolved, !presolves));

  std::vector<double> to_given(rows.lines()), to_unit(rows.lines());
  mapping.row_factors.assign(m, least_weight_);
  for (int i = 0; i < m; ++i) {
    const int k = mapping.reduced_rows[i];
    if (k < 0) continue;
    const double norm = row_norms[k] * merges.ratios[i];
    mapping.row_factors[i] /= norm;
    to_given[k] = std::max(to_given[k], std::abs(norm));
    to_unit[k] = std::max(to_unit[k], std::abs(norm) * given.to_unit[i]);
  }
  problem = Problem(std::move(rows), std::move(to_given), std::move(to_unit));
  mapping.pushes = std::move(presolved.pushes);
  tightened_lower = std::move(presolved.bounds.lower);
  tightened_upper = std::move(presolved.bounds.upper);
}

// Returns the reduced column for each of the caller's that stays.
std::vector<int> Reduction::choose_columns(const Presolved& presolved, bool keeps_all) {
  const std::vector<double>& inverse_weights = mapping.inverse_weights;
  const bool has_weights = !inverse_weights.empty();
  if (has_weights) {
    least_weight_ = 1 / *std::max_element(inverse_weights.begin(), inverse_weights.end());
  }
  std::vector<char> is_used(presolved.rows.width, keeps_all);
  for (int j : presolved.rows.index) is_used[j] = true;
  std::vector<int> reduced_columns(is_used.size(), -1);
  for (int j = 0; j < presolved.rows.width; ++j) {
    if (!is_used[j]) continue;
    const double scale = has_weights ? std::sqrt(inverse_weights[j] * least_weight_) : 1;
    reduced_columns[j] = static_cast<int>(mapping.columns.size());
    mapping.columns.push_back(j);
    if (has_weights) mapping.column_scales.push_back(scale);
    bounds.lower.push_back(presolved.bounds.lower[j] / scale);
    bounds.upper.push_back(presolved.bounds.upper[j] / scale);
  }
  return reduced_columns;
}

Sparse Reduction::scale_rows(const Presolved& presolved, const Merges& merges,
                             const std::vector<int>& reduced_columns) {
  const std::vector<double>& scales = mapping.column_scales;
  Sparse rows;
  rows.width = static_cast<int>(mapping.columns.size());
  rows.reserve(presolved.rows.entries());
  mapping.reduced_rows.assign(presolved.rows.lines(), -1);
  for (int i = 0; i < presolved.rows.lines(); ++i) {
    // A leader comes before the rows that were merged into it.
    mapping.reduced_rows[i] =
        presolved.is_kept[i] ? rows.lines() : mapping.reduced_rows[merges.leaders[i]];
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
    mapping.lower_sources.push_back(merges.lower_sources[i]);
    mapping.upper_sources.push_back(merges.upper_sources[i]);
  }
  return rows;
}

}  // namespace gpuproj
