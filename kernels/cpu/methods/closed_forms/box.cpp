// The clip is the projection by definition, so its error is zero.
#include <algorithm>
#include <cmath>

#include "cpu/base/vectorized.h"
#include "cpu/certificate/sweep.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

// Returns whether y is finite.
template <class Real>
GPUPROJ_VECTORIZED bool clip_all(const Real* y, const Real* lower, const Real* upper, int n,
                                 Real* x) {
  int faults = 0;
#pragma omp simd reduction(+ : faults)
  for (int j = 0; j < n; ++j) {
    x[j] = clip(y[j], lower[j], upper[j]);
    faults += !(std::abs(y[j]) <= std::numeric_limits<Real>::max());
  }
  return faults == 0;
}

// In the points' own precision, and for short points many at a time, against repeated bounds.
template <class Real>
void sweep_shared_box(const Sweep& sweep, int n, std::vector<Real> lower, std::vector<Real> upper) {
  const int count = sweep.given.count, group = std::clamp(512 / n, 1, count);
  for (std::vector<Real>* side : {&lower, &upper}) {
    side->resize(static_cast<std::size_t>(group) * n);
    for (std::size_t j = n; j < side->size(); ++j) (*side)[j] = (*side)[j - n];
  }
  const Real* const y = static_cast<const Real*>(sweep.given.y.data);
  Real* const x = static_cast<Real*>(sweep.answers.x);
  const auto solve = [&](std::ptrdiff_t first, int points) {
    if (!clip_all(y + first * n, lower.data(), upper.data(), points * n, x + first * n))
      return false;
    std::fill_n(sweep.answers.errors + first, points, 0);
    std::fill_n(sweep.answers.status + first, points, Answers::kSolved);
    return true;
  };
  for (int first = 0; first < count; first += group) {
    const int points = std::min(group, count - first);
    if (solve(first, points)) continue;
    for (int point = first; point < first + points; ++point) solve(point, 1);
  }
}

}  // namespace

void sweep_box(const Problem& problem, const Sweep& sweep) {
  const Given& given = sweep.given;
  const int n = problem.n();
  Judge judge(problem, sweep);
  const bool is_plain = !given.lower.stride && !given.upper.stride && !given.weights.stride &&
                        given.y.is_single == sweep.answers.is_single;
  if (is_plain && given.count > 1 && judge.read(0)) {
    const double *lower = judge.given().lower, *upper = judge.given().upper;
    if (!given.y.is_single)
      return sweep_shared_box<double>(sweep, n, {lower, lower + n}, {upper, upper + n});
    std::vector<float> least(n), most(n);
    round_within(lower, lower, upper, n, least.data());
    round_within(upper, lower, upper, n, most.data());
    return sweep_shared_box(sweep, n, std::move(least), std::move(most));
  }
  for (int point = 0; point < given.count; ++point) {
    if (!judge.read(point)) continue;
    clip_all(judge.given().y, judge.given().lower, judge.given().upper, n, judge.x(point));
    judge.conclude(point, judge.x(point), 0, 0);
  }
}

}  // namespace gpuproj
