// The arithmetic of regularized semismooth Newton on the dual, for the CPU's lanes and for CUDA.
#pragma once

#include "shared/arithmetic.h"

namespace gpuproj {

constexpr double kOut = 1e40;                     // a diagonal that takes its row out of the system
[[maybe_unused]] constexpr int kMostTrials = 12;  // of one line search

// Positive where a row is held at its lower bound, negative at its upper, and else zero.
template <class Real>
GPUPROJ_INLINE Real lean_of(const Real& multiplier, const Real& gradient) {
  return choose(multiplier == Real(0), gradient, multiplier);
}

template <class Real>
GPUPROJ_INLINE Real column_weight(const Real& x, const Real& lower, const Real& upper) {
  return choose((x > lower) & (x < upper), Real(1), Real(0));
}

template <class Real>
GPUPROJ_INLINE Real row_diagonal(const Real& lean, const Real& lower, const Real& upper,
                                 const Real& shift) {
  return choose((lean == Real(0)) & (lower < upper), Real(kOut), shift);
}

// The move along the path on which an inequality's multiplier stops at zero.
template <class Real>
GPUPROJ_INLINE Real row_move(const Real& full, const Real& multiplier, const Real& lean,
                             const Real& lower, const Real& upper) {
  const Real zero(0), to_zero = zero - multiplier;
  const Real stopped =
      choose(lean > zero, larger(full, to_zero), choose(lean < zero, smaller(full, to_zero), zero));
  return choose(lower < upper, stopped, full);
}

// What the dual falls short of its first-order gain by, where a variable goes from x to clip(end).
// Unlike a difference of values, it does not cancel.
template <class Real>
GPUPROJ_INLINE Real column_loss(const Real& x, const Real& end, const Real& lower,
                                const Real& upper) {
  const Real reached = clip(end, lower, upper), change = reached - x;
  return change * (Real(0.5) * change + (end - reached));
}

template <class Real>
struct Trial {
  GPUPROJ_MEMBER auto is_good() const { return loss <= Real(0.9) * slope; }

  // The share of this trial's step for the next one.
  GPUPROJ_MEMBER Real shortening() const {
    return choose(slope > Real(0), clip(Real(0.5) * slope / loss, Real(0.1), Real(0.5)), Real(0.1));
  }

  Real slope, loss;
};

// The shift bounds the step where a face is singular, and fades as the error does.
template <class Real>
struct Damping {
  GPUPROJ_MEMBER Real shift(const Real& error) const {
    return larger(factor * smaller(error, Real(1)), least_shift);
  }

  GPUPROJ_MEMBER void review(const Trial<Real>& first, const Real& error) {
    factor = factor * choose(first.is_good(), Real(0.25), Real(4));
    // Near the end, a step that fails by far is rounding in the gaps over too small a shift.
    const auto is_phantom = (first.loss > Real(100) * first.slope) & (error < Real(1e-4));
    least_shift = choose(is_phantom, smaller(Real(1e3) * least_shift, Real(1e-8)), least_shift);
  }

  Real factor, least_shift;
};

}  // namespace gpuproj
