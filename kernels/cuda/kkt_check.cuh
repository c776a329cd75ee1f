// The whole KKT error, from nothing but the data, x and the multipliers, by a block of threads.
#pragma once

#include "cuda/matrix.cuh"
#include "shared/kkt_error.h"

namespace gpuproj {

constexpr int kUnconnected = 0;  // the block of the variables that are in no row

// `point` has y, the bounds, inverse_weight, to_given and to_unit. Every thread gets the error.
// It takes 2 n + m + 3 blocks entries of the arena.
template <class Matrix, class Point>
GPUPROJ_INLINE double kkt_error(const Matrix& matrix, const Point& point, const double* x,
                                const double* multipliers, double size, Arena arena) {
  const Pattern& pattern = matrix.pattern;
  double *const distances = arena.take(pattern.n), *const sizes = arena.take(pattern.n);
  double* const gaps = arena.take(pattern.m);
  BlockSize<double>* const blocks = reinterpret_cast<BlockSize<double>*>(arena.next);
  for (int k = threadIdx.x; k < pattern.blocks; k += blockDim.x) blocks[k] = {0, 0, infinity()};
  double faults = 0, local = 0;
  matrix.each_column(multipliers, [&](int j, Product<double> pull) {
    const double y = point.y[j], lower = point.lower[j], upper = point.upper[j];
    const double unclipped = y + point.inverse_weight(j) * pull.sum;
    const double terms = column_terms(y, point.inverse_weight(j) * pull.terms);
    const double free = free_terms(unclipped, terms, lower, upper);
    distances[j] = magnitude(x[j] - clip(unclipped, lower, upper));
    sizes[j] = free > 0 ? free : -terms;
    faults += !(x[j] >= lower && x[j] <= upper && is_finite(distances[j]) && is_finite(pull.terms));
    BlockSize<double>& block = blocks[pattern.column_blocks[j]];
    raise_to(block.largest, magnitude(x[j]));
    if (pattern.column_blocks[j] != kUnconnected) raise_to(block.loudest, magnitude(x[j]) + free);
    lower_to(block.width, narrowed(infinity(), lower, upper));
  });
  RowError<double> rows = no_row_error(size);
  matrix.each_row(x, [&](int i, Product<double> activity) {
    const double lower = point.row_lower[i], upper = point.row_upper[i], unit = point.to_unit(i);
    gaps[i] = add_row(rows, multipliers[i], activity.sum, activity.terms, lower, upper,
                      point.to_given(i), unit, 0.0);
    faults += !is_finite(activity.terms) || !is_finite(multipliers[i]);
    lower_to(blocks[pattern.row_blocks[i]].width, narrowed(infinity(), unit * lower, unit * upper));
  });
  for (int j = threadIdx.x; j < pattern.n; j += blockDim.x) {
    const BlockSize<double>& block = blocks[pattern.column_blocks[j]];
    const double y = point.y[j];
    local = larger(local, share_of(distances[j],
                                   drift_scale(x[j], y, magnitude(sizes[j]), size, block.loudest)));
    sizes[j] = column_size(x[j], y, sizes[j], block);
  }
  matrix.each_row(sizes, [&](int i, Product<double> row) {
    local = larger(local, share_of(gaps[i], row.terms));
    faults += !is_finite(row.terms);
  });
  Tally<double, 6, 1> tally{
      {faults, rows.given_gap, rows.given_terms, rows.unit_gap, rows.unit_terms, local}};
  tally.share_over_block();
  const double* const v = tally.values;
  return v[0] > 0 ? infinity()
                  : larger(relative_error(RowError<double>{v[1], v[2], v[3], v[4], 0}), v[5]);
}

}  // namespace gpuproj
