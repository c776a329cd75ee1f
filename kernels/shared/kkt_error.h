// The parts of the relative KKT error, which every stage stops on. docs/accuracy.md defines it.
#pragma once

#include "shared/arithmetic.h"

namespace gpuproj {

// Dependent rows never shed an absurd start, whose rounding would then blur x. One beyond this many
// times the size of the point is dropped.
[[maybe_unused]] constexpr double kMostStartOverExtent = 1e7;

// The bound that a row is held to, given its multiplier and its activity (A x).
template <class Real>
GPUPROJ_INLINE Real row_target(Real multiplier, Real activity, Real lower, Real upper) {
  const Real zero(0);
  return choose(multiplier > zero, lower,
                choose(multiplier < zero, upper, clip(activity, lower, upper)));
}

template <class Real>
struct Range {
  Real lower, upper;
};

// A soft row's multiplier stays within its penalty. Once that is spent, the bound gives way.
template <class Real>
GPUPROJ_INLINE Range<Real> give_way(Real multiplier, Real activity, Range<Real> row, Real penalty) {
  return {choose(multiplier >= penalty, smaller(row.lower, activity), row.lower),
          choose(multiplier + penalty <= Real(0), larger(row.upper, activity), row.upper)};
}

// The bounds that row i of a point is judged by.
template <class Real, class Point>
GPUPROJ_INLINE Range<Real> row_range(const Point& point, int i, Real multiplier, Real activity) {
  const Range<Real> row{point.row_lower[i], point.row_upper[i]};
  return point.is_soft() ? give_way(multiplier, activity, row, Real(point.penalty[i])) : row;
}

template <class Real, class Point>
GPUPROJ_INLINE Real within_penalty(const Point& point, int i, Real multiplier) {
  if (!point.is_soft()) return multiplier;
  const Real penalty = point.penalty[i];
  return clip(multiplier, Real(0) - penalty, penalty);
}

// A slack row adds nothing to the denominator.
template <class Real>
GPUPROJ_INLINE Real active_terms(Real multiplier, Real activity, Real terms, Real lower,
                                 Real upper) {
  return choose((multiplier == Real(0)) & (activity > lower) & (activity < upper), Real(0), terms);
}

// Maxima over the rows, taken twice: as the caller gave them, and scaled to a largest entry of 1.
template <class Real>
struct RowError {
  Real given_gap, given_terms, unit_gap, unit_terms;
  // By how much a gap exceeds the tolerance of its row's terms. At zero the local error is met.
  Real excess;
  Real force;  // the largest multiplier
};

// `size`, the largest entry of y, floors the denominators for the case x = 0.
template <class Real>
GPUPROJ_INLINE RowError<Real> no_row_error(Real size) {
  return {Real(0), size, Real(0), size, Real(0), Real(0)};
}

// `terms` is the sum of |a_ij x_j|. The two weights take the row to the two scalings.
// Returns the excess.
template <class Real>
GPUPROJ_INLINE Real add_row(RowError<Real>& error, Real multiplier, Real activity, Real terms,
                            Real lower, Real upper, Real to_given, Real to_unit, Real tolerance) {
  const Real gap = magnitude(row_target(multiplier, activity, lower, upper) - activity);
  const Real active = active_terms(multiplier, activity, terms, lower, upper);
  error.given_gap = larger(error.given_gap, gap * to_given);
  error.given_terms = larger(error.given_terms, active * to_given);
  error.unit_gap = larger(error.unit_gap, gap * to_unit);
  error.unit_terms = larger(error.unit_terms, active * to_unit);
  error.force = larger(error.force, magnitude(multiplier));
  const Real excess = gap - tolerance * terms;
  error.excess = larger(error.excess, excess);
  return excess;
}

template <class Real>
GPUPROJ_INLINE Real relative_error(const RowError<Real>& error) {
  return larger(error.given_gap / error.given_terms, error.unit_gap / error.unit_terms);
}

// On an ill-conditioned face a small gap moves x far. So a method goes on until its estimate of
// that move is within `kForwardSlack` times its tolerance, or the gaps are down to rounding.
[[maybe_unused]] constexpr double kForwardSlack = 100, kLeastGap = 2e-14;

// What a method stops on. `amplification` is a change in the multipliers over the change that it
// made in x, which the inverse of the face's least singular value exceeds.
template <class Real>
GPUPROJ_INLINE Real stopping_error(const RowError<Real>& error, Real amplification,
                                   double tolerance) {
  amplification = larger(amplification, error.force / error.unit_terms);
  const Real weight = smaller(amplification * Real(1 / kForwardSlack), Real(tolerance / kLeastGap));
  return larger(relative_error(error), weight * error.unit_gap / error.unit_terms);
}

[[maybe_unused]] constexpr double kTiny = 2.2250738585072014e-308;
[[maybe_unused]] constexpr double kRoundoff = 1e-16;  // of y + A'multipliers, over its terms
// Shares of a variable's own terms and of its block's largest, which stand for their rounding.
[[maybe_unused]] constexpr double kOwnRounding = 1e-4, kBlockRounding = 1e-5;

// |y| and the pull's terms. They must stay finite beside the largest mask.
template <class Real>
GPUPROJ_INLINE Real column_terms(Real y, Real pull_terms) {
  return smaller(magnitude(y) + pull_terms, Real(1e300));
}

// Whether no bound holds the variable, to within the rounding of its terms.
template <class Real>
GPUPROJ_INLINE auto may_be_free(Real unclipped, Real terms, Real lower, Real upper) {
  const Real doubt = Real(1e-13) * terms;
  return (unclipped >= lower - doubt) & (unclipped <= upper + doubt) & (lower < upper);
}

template <class Real>
GPUPROJ_INLINE Real share_of(Real part, Real whole) {
  return part / larger(whole, Real(sizeof(Real) == sizeof(float) ? 1.2e-38 : kTiny));
}

// The larger of `error` and part / whole, with no division where it stays.
template <class Real>
GPUPROJ_INLINE void raise_by_share(Real& error, const Real& part, const Real& whole) {
  if (any(part > error * whole)) error = larger(error, share_of(part, whole));
}

// An upper bound on the error that needs no blocks: it judges each row by its own terms alone.
// That suffices for most exact answers, and a NaN makes it infinite.
template <class Real>
struct ErrorBound {
  GPUPROJ_MEMBER void add_row(Real multiplier, Real activity, Real terms, Real lower, Real upper) {
    add(magnitude(row_target(multiplier, activity, lower, upper) - activity), terms);
  }

  // `scale` is at most the largest |x| of the variable's block.
  GPUPROJ_MEMBER void add_column(Real x, Real y, Real pull, Real pull_terms, Real lower, Real upper,
                                 Real scale) {
    const Real terms = column_terms(y, pull_terms), zero(0);
    const Real summed_terms =
        choose(may_be_free(y + pull, terms, lower, upper), magnitude(x) + terms, zero);
    add(larger(magnitude(x - clip(y + pull, lower, upper)), Real(kRoundoff) * summed_terms),
        smaller(terms, larger(scale, magnitude(x))));
    watch = watch + choose((x >= lower) & (x <= upper), zero * pull_terms, Real(1));
  }

  GPUPROJ_MEMBER void add(Real part, Real whole) {
    error = larger(error, share_of(part, whole));
    watch = watch + Real(0) * (part + whole);
  }

  GPUPROJ_MEMBER Real value() const { return choose(watch == Real(0), error, Real(infinity())); }

  Real error{0}, watch{0};
};

}  // namespace gpuproj
