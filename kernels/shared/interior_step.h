// The arithmetic of Mehrotra's predictor-corrector method, for the CPU's lanes and for CUDA.
#pragma once

#include "shared/arithmetic.h"

namespace gpuproj {

// The start rounds off each bound over this many times the largest gap, which counts as at least
// a small share of the size of y.
constexpr double kStartWidth = 3, kLeastWidth = 1e-6;
constexpr double kShareOfBoundary = 0.99;
// The doubt is how far an iterate is from telling active from inactive.
constexpr double kSettled = 3e-4;  // the weight of doubts that one exact step removes
// Short steps at a small doubt mean that the shift now limits the accuracy.
constexpr double kShortStep = 0.05, kSmallDoubt = 1e-4;
constexpr double kRuin = 1e4;  // a rise in the products that only rounding explains
// On an empty polyhedron the iterates diverge, and the point keeps the start that it had.
constexpr double kUsefulDoubt = 1e-2;

// The distance to one finite bound, and that bound's multiplier.
template <class Real>
struct SidePair {
  Real slack, force;
};

// The pair with that product whose slack exceeds its force by `lead`.
template <class Real>
GPUPROJ_INLINE SidePair<Real> centred_pair(const Real& lead, const Real& product) {
  const Real half = Real(0.5) * lead;
  const Real big = magnitude(half) + square_root(half * half + product), small = product / big;
  return {choose(half > Real(0), big, small), choose(half > Real(0), small, big)};
}

// A variable's equation, with its pairs eliminated. It moves by its moment over its stiffness.
template <class Real>
struct Linearized {
  // `sign` is 1 for a lower bound, and -1 for an upper one.
  GPUPROJ_MEMBER void add(const SidePair<Real>& pair, double sign, const Real& bound) {
    const Real ratio = pair.force / pair.slack;
    stiffness += ratio;
    moment += ratio * bound + Real(sign) * pair.force;
  }

  Real stiffness, moment;
};

// A row with no bounds moves all but freely.
GPUPROJ_INLINE double own_stiffness(bool is_row, bool has_sides) {
  return is_row ? (has_sides ? 0 : 1e-30) : 1;
}

// The predictor's sums over the pairs.
template <class Real>
struct Prediction {
  // Also adds the pair's terms to the corrector's right-hand side.
  GPUPROJ_MEMBER void add(const SidePair<Real>& pair, double sign, const Real& goal_slack,
                          Real& centring, Real& correction) {
    // The slack changes by the share kept - 1, and the force by -kept.
    const Real one(1), inverse = one / pair.slack, kept = goal_slack * inverse;
    const Real crossing = pair.force * kept * (one - kept);
    steepest = larger(steepest, larger(kept, one - kept));
    products += pair.slack * pair.force;
    crossings += pair.slack * crossing;
    centring += Real(sign) * inverse;
    correction -= Real(sign) * crossing;
  }

  Real steepest{1}, products{0}, crossings{0};
};

// The product for the corrector to aim at.
template <class Real>
GPUPROJ_INLINE Real next_centre(Real steepest, Real products, Real crossings, double pairs) {
  const Real one(1), step = one / steepest;
  const Real progress = clip(one - step + step * step * crossings / products, Real(0), one);
  return progress * progress * progress * products / Real(pairs);
}

// The full step's change in a pair, as a share of each member. The first two arguments are the
// shares of the slack that predictor and corrector keep, and the last is centre / (slack * force).
template <class Real>
GPUPROJ_INLINE SidePair<Real> step_rates(const Real& predicted, const Real& corrected,
                                         const Real& centring) {
  return {corrected - Real(1), centring - predicted * (Real(1) - predicted) - corrected};
}

// The same, from the slacks that predictor and corrector would leave.
template <class Real>
GPUPROJ_INLINE SidePair<Real> rates_of(const SidePair<Real>& pair, const Real& predicted,
                                       const Real& corrected, const Real& centre) {
  const Real inverse = Real(1) / (pair.slack * pair.force), per_slack = inverse * pair.force;
  return step_rates(predicted * per_slack, corrected * per_slack, centre * inverse);
}

// Returns the pair's doubt. It is as good as settled once its smaller member falls and its larger
// one stays.
template <class Real>
GPUPROJ_INLINE Real advance_pair(Real& slack, Real& force, const SidePair<Real>& rate,
                                 const Real& step) {
  slack += step * rate.slack * slack;
  force += step * rate.force * force;
  const Real lead = choose(slack > force, rate.slack - rate.force, rate.force - rate.slack);
  const Real overlap = smaller(slack, force);
  return choose(lead > Real(0.5), Real(kSettled) * overlap, overlap);
}

// Where no point is strictly inside, slacks sink below rounding and a late step can ruin the
// iterate. So a point leaves with the one whose products of slack and force add up to least.
struct Watch {
  // Returns whether the iterate is the one to keep. `doubt` is a share of the size of y.
  GPUPROJ_MEMBER bool note(double doubt, double products, double step, double tolerance) {
    const bool is_useful = doubt < kUsefulDoubt, is_best = products < least_products;
    if (is_best) least_products = products, has_kept = is_useful;
    is_over = !(doubt > tolerance) || (step < kShortStep && doubt < kSmallDoubt) ||
              (has_kept && products > kRuin * least_products);
    has_kept |= doubt <= tolerance;
    return (is_best && is_useful) || doubt <= tolerance;
  }

  double least_products = 1e308;
  bool has_kept = false, is_over = false;
};

}  // namespace gpuproj
