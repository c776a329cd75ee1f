// The multiplier of one row whose variables are in no other: a simplex, or a knapsack.
//
// `Row` makes the passes over the variables, by a loop or by a warp:
//   sums_at(multiplier)          of x = clip(y + multiplier along), with along = a / weights
//   next_kink(multiplier, side)  by `add_kink`
//   move_origin(multiplier)      makes y + multiplier along the new y, with one rounding
#pragma once

#include "shared/sparsa_step.h"

namespace gpuproj {

struct RowSums {
  double activity, terms, slope;
};

// How far the multiplier can move before some variable leaves its bound, and the slope after that.
struct Kink {
  double distance, slope;
};

[[maybe_unused]] GPUPROJ_INLINE void add_kink(Kink& kink, double a, double along, double y,
                                              double lower, double upper, double multiplier,
                                              double side) {
  const double rate = side * along,
               distance = ((rate > 0 ? lower : upper) - (y + multiplier * along)) / rate;
  if (distance >= 0 && distance < kink.distance && lower < upper) kink = {distance, a * along};
}

// With one rounding, x is exact for this y however far that is. So only the row is left to check.
[[maybe_unused]] GPUPROJ_INLINE double row_x(double y, double multiplier, double along,
                                             double lower, double upper) {
  return clip(fused(multiplier, along, y), lower, upper);
}

// After the origin has moved, the multiplier that the caller gets is a rounded sum.
[[maybe_unused]] GPUPROJ_INLINE void add_drift(ErrorBound<double>& error, double x, double y,
                                               double pull, double lower, double upper) {
  error.add(magnitude(x - clip(y + pull, lower, upper)),
            magnitude(x) + kBlockRounding * column_terms(y, magnitude(pull)));
}

// Newton's method in a bracket. The activity rises with the multiplier.
template <class Row>
GPUPROJ_INLINE bool find_multiplier(const Row& row, double least, double most, double& multiplier,
                                    RowSums& sums, int& steps,
                                    double epsilon = 2.220446049250313e-16) {
  constexpr double kLargest = 1.7976931348623157e308;
  double below = least == most || most <= kLargest ? -infinity() : 0;
  double above = least == most || least >= -kLargest ? infinity() : 0;
  bool has_tried_zero = least == most;
  for (int step = 0; step < 200; ++step) {
    ++steps;
    sums = row.sums_at(multiplier);
    has_tried_zero |= multiplier == 0;
    const double gap = row_target(multiplier, sums.activity, least, most) - sums.activity;
    if (magnitude(gap) <= 8 * epsilon * sums.terms) return true;
    (gap > 0 ? below : above) = multiplier;
    const double side = gap > 0 ? 1 : -1;
    const Kink kink = sums.slope > 0 ? Kink{0, sums.slope} : row.next_kink(multiplier, side);
    double next = multiplier + side * kink.distance + (kink.slope > 0 ? gap / kink.slope : 0);
    if (!has_tried_zero && next * multiplier <= 0) {
      next = 0;
    } else if (magnitude(next - multiplier) <= 2 * epsilon * magnitude(multiplier)) {
      return true;
    } else if (!(below < next && next < above)) {
      next = 0.5 * below + 0.5 * above;
      if (!(magnitude(next) <= kLargest)) return false;
      if (next == below || next == above) return true;
    }
    multiplier = next;
  }
  return false;
}

// `multiplier` comes in as a guess. x is clip(y + last along), for the row's final y.
//
// A multiplier far above x has too few digits to place it. So further rounds move the origin there,
// and each adds about 15 digits.
template <class Row>
GPUPROJ_INLINE bool solve_one_row(Row& row, double least, double most, double& multiplier,
                                  double& last, int& steps) {
  last = admissible(multiplier, least, most);
  multiplier = 0;
  for (int round = 0;; ++round) {
    RowSums sums;
    if (!find_multiplier(row, least, most, last, sums, steps)) return false;
    multiplier += last;
    if (multiplier == 0) return true;
    least = most = multiplier > 0 ? least : most;
    // With a target of zero x may be zero, which no round would reach.
    const bool is_last = round == (least == 0 ? 2 : 24);
    if (is_last || magnitude(least - sums.activity) <= 1e-13 * sums.terms) return true;
    row.move_origin(last);
    last = 0;
  }
}

}  // namespace gpuproj
