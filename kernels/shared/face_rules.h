// What the CPU and CUDA agree on about the systems of cpu/faces.h.
#pragma once

#include "shared/newton_step.h"
#include "shared/side.h"

namespace gpuproj {

constexpr double kFaceShift = 1e-10;  // on rows of unit norm; refinement removes its bias
constexpr int kMostRefinements = 30;
constexpr double kFaceResidual = 1e-13;  // at which conjugate gradients end

// An inequality is held only if its multiplier is not zero.
GPUPROJ_INLINE Side row_side(double multiplier, double lower, double upper) {
  return static_cast<Side>(multiplier < 0 ? -1LL : (multiplier > 0) | (lower == upper) ? 1LL : 0LL);
}

// A variable on a bound is held: in float32, also one that was rounded inward from it.
GPUPROJ_INLINE Side column_side(double x, double lower, double upper, double rounding) {
  const double doubt = rounding * (magnitude(x) + 1.2e-38);
  return static_cast<Side>(x - lower <= doubt ? 1LL : upper - x <= doubt ? -1LL : 0LL);
}

GPUPROJ_INLINE double side_rounding(bool is_single) { return is_single ? 1.2e-7 : 0; }

// What is left is about the last change times the rate at which the changes fall.
template <class Real>
GPUPROJ_INLINE auto needs_refinement(const Real& change, const Real& last_change,
                                     const Real& size) {
  const Real allowed = Real(1e-12) * larger(size, Real(1e-8));
  return change * smaller(change, last_change) > allowed * last_change;
}

}  // namespace gpuproj
