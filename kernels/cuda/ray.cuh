// The check of a Farkas ray, by all threads of a block. See docs/accuracy.md.
#pragma once

#include "cuda/matrix.cuh"

namespace gpuproj {

// Scales the ray to a largest entry of 1, and drops the rows that can prove nothing. Returns the
// share of its size by which some row must be missed, which is not positive unless the set is
// empty. `x` lends the rows their sizes. An unbounded variable may feel a pull of `leak` times the
// largest column's terms. That is only a sign of an empty set, and `proved_shortfall` is the proof.
template <class Matrix, class Point>
GPUPROJ_INLINE double shortfall_of(const Matrix& matrix, const Point& point, double* ray,
                                   const double* x, double leak) {
  const auto bound_of = [&](int i) { return ray[i] > 0 ? point.row_lower[i] : point.row_upper[i]; };
  double largest = 0, margin = 0, terms = 0, sizes = 0;
  matrix.each(matrix.m, [&](int i) {
    if (!is_finite(bound_of(i)) || (point.is_soft() && is_finite(point.penalty[i]))) ray[i] = 0;
    largest = larger(largest, magnitude(ray[i]));
  });
  matrix.take_largest(largest);
  matrix.each_row(x, [&](int i, Product<double> activity) {
    ray[i] = magnitude(ray[i]) <= 1e-15 * largest ? 0 : ray[i] / largest;
    if (ray[i] == 0) return;
    margin += ray[i] * bound_of(i);
    terms += magnitude(ray[i] * bound_of(i));
    sizes += magnitude(ray[i]) * larger(activity.terms, magnitude(bound_of(i)));
  });
  double worst_leak = 0, largest_terms = 0, leaks = 0, extent = 0;
  matrix.each_column(ray, [&](int j, Product<double> pull) {
    largest_terms = larger(largest_terms, pull.terms);
    if (pull.terms > 0) extent = larger(extent, magnitude(x[j]));
    const double reach = pull.sum > 0 ? point.upper[j] : point.lower[j];
    if (is_finite(reach)) {
      margin -= pull.sum * reach;
      terms += pull.terms * magnitude(reach);
    } else {
      worst_leak = larger(worst_leak, magnitude(pull.sum));
      leaks += magnitude(pull.sum);
    }
  });
  matrix.add_up(margin, terms, sizes, leaks);
  matrix.take_largest(worst_leak, largest_terms, extent);
  margin -= 1e-13 * terms + 100 * leaks * extent;
  return worst_leak <= leak * largest_terms ? share_of(margin, sizes) : 0;
}

// As `shortfall_of`, but the leak is a share of each column's own terms. Entries that may be
// rounding are dropped until that holds, as in gpuproj/_model/farkas.py.
template <class Matrix, class Point>
GPUPROJ_INLINE double proved_shortfall(const Matrix& matrix, const Point& point, double* ray,
                                       const double* x, double leak) {
#pragma unroll 1
  for (double noise = 1e-13; noise < 1e-4; noise *= 100) {
    const double shortfall = shortfall_of(matrix, point, ray, x, leak);
    if (!(shortfall > 0)) break;
    double leaks = 0;
    matrix.each_column(ray, [&](int j, Product<double> pull) {
      const bool is_unbounded = !is_finite(pull.sum > 0 ? point.upper[j] : point.lower[j]);
      leaks += is_unbounded && magnitude(pull.sum) > leak * pull.terms;
    });
    matrix.add_up(leaks);
    if (leaks == 0) return shortfall;
    matrix.each(matrix.m, [&](int i) { ray[i] = magnitude(ray[i]) <= noise ? 0 : ray[i]; });
  }
  return 0;
}

}  // namespace gpuproj
