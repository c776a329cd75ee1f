// The relative KKT error, which every stage stops on: the larger of Hager and Zhang's measure
// (section 8), and a local one that judges each row by its own size. docs/accuracy.md has both.
#pragma once

#include "shared/arithmetic.h"

namespace gpuproj {

// The error is relative to the multipliers' terms, so an absurd start that dependent rows never
// shed would let a wrong x pass. One beyond this many times the size of the point is dropped.
[[maybe_unused]] constexpr double kMostStartOverExtent = 1e7;

// The bound that a row is held to, given its multiplier and its activity (A x).
template <class Real>
GPUPROJ_INLINE Real row_target(Real multiplier, Real activity, Real lower, Real upper) {
  const Real zero(0);
  return choose(multiplier > zero, lower,
                choose(multiplier < zero, upper, clip(activity, lower, upper)));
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
};

// `size`, the largest entry of y, floors the denominators for the case x = 0.
template <class Real>
GPUPROJ_INLINE RowError<Real> no_row_error(Real size) {
  return {Real(0), size, Real(0), size, Real(0)};
}

// `terms` is the sum of |a_ij x_j|. The two weights take the row to the two scalings.
// Returns the gap.
template <class Real>
GPUPROJ_INLINE Real add_row(RowError<Real>& error, Real multiplier, Real activity, Real terms,
                            Real lower, Real upper, Real to_given, Real to_unit, Real tolerance) {
  const Real gap = magnitude(row_target(multiplier, activity, lower, upper) - activity);
  const Real active = active_terms(multiplier, activity, terms, lower, upper);
  error.given_gap = larger(error.given_gap, gap * to_given);
  error.given_terms = larger(error.given_terms, active * to_given);
  error.unit_gap = larger(error.unit_gap, gap * to_unit);
  error.unit_terms = larger(error.unit_terms, active * to_unit);
  error.excess = larger(error.excess, gap - tolerance * terms);
  return gap;
}

template <class Real>
GPUPROJ_INLINE Real relative_error(const RowError<Real>& error) {
  return larger(error.given_gap / error.given_terms, error.unit_gap / error.unit_terms);
}

// The sizes of a block: of the variables that rows connect.
template <class Real>
struct BlockSize {
  Real largest;  // |x|
  Real loudest;  // |x| plus, for a free variable, the terms of y + A'multipliers
  Real width;    // the least bound that is not zero
};

// Shares of a variable's own terms and of its block's loudest, which a row may be off by in
// rounding.
[[maybe_unused]] constexpr double kOwnRounding = 1e-4, kBlockRounding = 1e-5;

template <class Real>
GPUPROJ_INLINE Real narrowed(Real width, Real lower, Real upper) {
  width = choose(lower == Real(0), width, smaller(width, magnitude(lower)));
  return choose(upper == Real(0), width, smaller(width, magnitude(upper)));
}

// |y| and the pull's terms. They must stay finite beside the largest mask.
template <class Real>
GPUPROJ_INLINE Real column_terms(Real y, Real pull_terms) {
  return smaller(magnitude(y) + pull_terms, Real(1e300));
}

// `terms` for a variable that is free to within their rounding, and 0 for one that a bound holds.
template <class Real>
GPUPROJ_INLINE Real free_terms(Real unclipped, Real terms, Real lower, Real upper) {
  const Real doubt = Real(9e-14) * terms;
  return choose((unclipped >= lower - doubt) & (unclipped <= upper + doubt) & (lower < upper),
                larger(terms, Real(2.2250738585072014e-308)), Real(0));
}

// What a variable counts as in the size of a row. Rounding never counts for more than the set's own
// scale, or a distant point could pass with an x that is nowhere near the set.
template <class Real>
GPUPROJ_INLINE Real column_size(Real x, Real y, Real free_terms, const BlockSize<Real>& block) {
  const Real rounding = Real(kOwnRounding) * free_terms + Real(kBlockRounding) * block.loudest;
  const Real leeway =
      smaller(smaller(magnitude(y), block.largest) + rounding, larger(block.largest, block.width));
  return magnitude(x) + choose(free_terms > Real(0), leeway, Real(0));
}

// What the distance from x to clip(y + A'multipliers) is measured against.
template <class Real>
GPUPROJ_INLINE Real drift_scale(Real x, Real y, Real terms, Real size, Real loudest) {
  return smaller(size + (terms - smaller(magnitude(y), terms)),
                 magnitude(x) + terms + Real(kBlockRounding) * loudest);
}

template <class Real>
GPUPROJ_INLINE Real share_of(Real part, Real whole) {
  return part / larger(whole, Real(2.2250738585072014e-308));
}

// An upper bound on both measures that needs no blocks: it judges each row by its own terms alone.
// That suffices for most exact answers, and a NaN makes it infinite.
template <class Real>
struct ErrorBound {
  GPUPROJ_MEMBER void add_row(Real multiplier, Real activity, Real terms, Real lower, Real upper) {
    add(magnitude(row_target(multiplier, activity, lower, upper) - activity), terms);
  }

  GPUPROJ_MEMBER void add_column(Real x, Real y, Real pull, Real pull_terms, Real lower,
                                 Real upper) {
    add(magnitude(x - clip(y + pull, lower, upper)), column_terms(y, pull_terms));
    watch = watch + choose((x >= lower) & (x <= upper), Real(0) * pull_terms, Real(1));
  }

  GPUPROJ_MEMBER void add(Real part, Real whole) {
    if (any(part > error * whole)) error = larger(error, share_of(part, whole));
    watch = watch + Real(0) * (part + whole);
  }

  GPUPROJ_MEMBER Real value() const { return choose(watch == Real(0), error, Real(infinity())); }

  Real error{0}, watch{0};
};

}  // namespace gpuproj
