// The multiplier of one row whose variables are in no other: a simplex, or a knapsack.
//
// `Row` makes the passes over the variables, by a loop or by a warp:
//   sums_at(multiplier)          of x = clip(y + multiplier along), with along = a / weights
//   next_kink(multiplier, side)  by `add_kink`
//   move_origin(multiplier)      makes y + multiplier along the new y, with one rounding
#pragma once

#include "shared/sparsa_step.h"

namespace gpuproj {

template <class Real>
struct SumsOf {
  Real activity, terms, slope;
};

// How far the multiplier can move before some variable leaves its bound, and the slope after that.
template <class Real>
struct KinkOf {
  Real distance, slope;
};

using RowSums = SumsOf<double>;
using Kink = KinkOf<double>;

template <class Real>
GPUPROJ_INLINE void add_kink(KinkOf<Real>& kink, Real a, Real along, Real y, Real lower, Real upper,
                             Real multiplier, Real side) {
  const Real rate = side * along,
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
template <class Real, class Row>
GPUPROJ_INLINE bool find_multiplier(const Row& row, Real least, Real most, Real& multiplier,
                                    SumsOf<Real>& sums, int& steps) {
  constexpr Real epsilon = sizeof(Real) == sizeof(float) ? 0x1p-23f : 0x1p-52f;
  const Real none = static_cast<Real>(infinity());
  Real below = least == most || most < none ? -none : 0;
  Real above = least == most || least > -none ? none : 0;
  bool has_tried_zero = least == most;
  for (int step = 0; step < 200; ++step) {
    ++steps;
    sums = row.sums_at(multiplier);
    has_tried_zero |= multiplier == 0;
    const Real gap = row_target(multiplier, sums.activity, least, most) - sums.activity;
    if (magnitude(gap) <= 8 * epsilon * sums.terms) return true;
    (gap > 0 ? below : above) = multiplier;
    const Real side = gap > 0 ? 1 : -1;
    const KinkOf<Real> kink =
        sums.slope > 0 ? KinkOf<Real>{0, sums.slope} : row.next_kink(multiplier, side);
    Real next = multiplier + side * kink.distance + (kink.slope > 0 ? gap / kink.slope : 0);
    if (!has_tried_zero && next * multiplier <= 0) {
      next = 0;
    } else if (magnitude(next - multiplier) <= 2 * epsilon * magnitude(multiplier)) {
      return true;
    } else if (!(below < next && next < above)) {
      next = below / 2 + above / 2;
      if (!(magnitude(next) < none)) return false;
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
