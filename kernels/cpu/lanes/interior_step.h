// The arithmetic of Mehrotra's predictor-corrector method, for a tile of points and for a lone one.
#pragma once

#include "cpu/lanes/pack.h"

namespace gpuproj::GPUPROJ_TARGET {

// The start rounds off each bound over this many times the largest gap, which counts as at least
// a small share of the size of y.
constexpr double kStartWidth = 3, kLeastWidth = 1e-6;
constexpr double kFarAway = 1e3;  // times the point's size, for a bound that only other points have
constexpr double kShareOfBoundary = 0.99;
// The doubt is how far an iterate is from telling active from inactive.
constexpr double kSettled = 3e-4;  // the weight of doubts that one exact step removes
// Short steps at a small doubt mean that the shift now limits the accuracy.
constexpr double kShortStep = 0.05, kSmallDoubt = 1e-4;
// On an empty polyhedron the iterates diverge, and the point keeps the start that it had.
constexpr double kUsefulDoubt = 1e-2;

// The distance to one finite bound, and that bound's multiplier.
struct Pair {
  Pack slack, force;
};

// The pair with that product whose slack exceeds its force by `lead`.
GPUPROJ_INLINE Pair centred_pair(const Pack& lead, const Pack& product) {
  const Pack half = Pack(0.5) * lead;
  const Pack big = magnitude(half) + square_root(half * half + product), small = product / big;
  return {choose(half > Pack(0), big, small), choose(half > Pack(0), small, big)};
}

// The product for the corrector to aim at, from the sums over the predictor's pairs.
template <class Real>
GPUPROJ_INLINE Real next_centre(Real steepest, Real products, Real crossings, double pairs) {
  const Real one(1), step = one / steepest;
  const Real progress = clip(one - step + step * step * crossings / products, Real(0), one);
  return progress * progress * progress * products / Real(pairs);
}

// The full step's change in a pair, as a share of each member. The first two arguments are the
// shares of the slack that predictor and corrector keep, and the last is centre / (slack * force).
GPUPROJ_INLINE Pair step_rates(const Pack& predicted, const Pack& corrected, const Pack& centring) {
  return {corrected - Pack(1), centring - predicted * (Pack(1) - predicted) - corrected};
}

// Returns the pair's doubt. It is as good as settled once its smaller member falls and its larger
// one stays.
GPUPROJ_INLINE Pack advance_pair(Pack& slack, Pack& force, const Pair& rate, const Pack& step) {
  slack += step * rate.slack * slack;
  force += step * rate.force * force;
  const Pack lead = choose(slack > force, rate.slack - rate.force, rate.force - rate.slack);
  const Pack overlap = smaller(slack, force);
  return choose(lead > Pack(0.5), Pack(kSettled) * overlap, overlap);
}

}  // namespace gpuproj::GPUPROJ_TARGET
