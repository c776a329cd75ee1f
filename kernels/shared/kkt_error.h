// The relative KKT error (Hager and Zhang, section 8), which every stage stops on.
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
};

// `size`, the largest entry of y, floors the denominators for the case x = 0.
template <class Real>
GPUPROJ_INLINE RowError<Real> no_row_error(Real size) {
  return {Real(0), size, Real(0), size};
}

// `terms` is the sum of |a_ij x_j|. The two weights take the row to the two scalings.
template <class Real>
GPUPROJ_INLINE void add_row(RowError<Real>& error, Real multiplier, Real activity, Real terms,
                            Real lower, Real upper, Real to_given, Real to_unit) {
  const Real gap = magnitude(row_target(multiplier, activity, lower, upper) - activity);
  const Real active = active_terms(multiplier, activity, terms, lower, upper);
  error.given_gap = larger(error.given_gap, gap * to_given);
  error.given_terms = larger(error.given_terms, active * to_given);
  error.unit_gap = larger(error.unit_gap, gap * to_unit);
  error.unit_terms = larger(error.unit_terms, active * to_unit);
}

template <class Real>
GPUPROJ_INLINE Real relative_error(const RowError<Real>& error) {
  return larger(error.given_gap / error.given_terms, error.unit_gap / error.unit_terms);
}

// How far x_j is from clip(y_j + pull), relative to the numbers that formed that sum.
template <class Real>
GPUPROJ_INLINE Real column_error(Real x, Real y, Real pull, Real pull_terms, Real lower, Real upper,
                                 Real size) {
  return magnitude(x - clip(y + pull, lower, upper)) / (size + pull_terms);
}

}  // namespace gpuproj
