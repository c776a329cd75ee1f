#include "cpu/methods/affine_scaling/affine_scaling.h"

#include <algorithm>
#include <cmath>

#include "cpu/base/vectorized.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

// The function r of (2.2), which rises with the multiplier.
struct Probe {
  double multiplier, value, slope, terms;
};

GPUPROJ_VECTORIZED Probe probe(const ScaledPoint& point, double multiplier, double* direction) {
  const double *x = point.x, *gradient = point.gradient, *lower = point.lower, *upper = point.upper;
  const double step = point.step;
  const int count = point.count;
  double value = 0, slope = 0, terms = 0;
#pragma omp simd reduction(+ : value, slope, terms)
  for (int k = 0; k < count; ++k) {
    const double wish = step * (multiplier - gradient[k]);
    const double room = choose(wish >= 0, upper[k] - x[k], x[k] - lower[k]);
    const double share = room / (room + std::abs(wish) + 1e-300);
    direction[k] = share * wish;
    value += direction[k];
    terms += std::abs(direction[k]);
    slope += share * share;
  }
  return {multiplier, value, step * slope, terms};
}

}  // namespace

double affine_scaling_direction(const ScaledPoint& point, double guess, double* direction) {
  // These bracket the root (Proposition 2.2). A good guess makes their values unnecessary.
  const auto [least, most] = std::minmax_element(point.gradient, point.gradient + point.count);
  Probe below{*least, -HUGE_VAL, 0, 0}, above{*most, HUGE_VAL, 0, 0};
  guess = clip(guess, *least, *most);
  for (int turn = 0;; ++turn) {
    const Probe found = probe(point, guess, direction);
    (found.value < 0 ? below : above) = found;
    const double low = below.multiplier, high = above.multiplier;
    if (std::abs(found.value) <= 1e-13 * found.terms || turn == 200) return guess;
    const Probe& best = -below.value < above.value ? below : above;
    const double secant = (above.value - below.value) / (high - low);
    const double next =
        best.multiplier - best.value / (turn % 2 && std::isfinite(secant) ? secant : best.slope);
    if (next == guess) return guess;
    guess = low < next && next < high && turn % 8 != 7 ? next : 0.5 * (low + high);
    if (guess == low || guess == high) return found.multiplier;
  }
}

}  // namespace gpuproj
