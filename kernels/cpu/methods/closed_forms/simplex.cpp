// One long row of equal entries over a common floor. Few variables end above that floor, and only
// those near the largest y can. So the multiplier is found on a shortlist, and the long passes are
// in the caller's own precision.
#include <algorithm>
#include <cmath>

#include "cpu/base/vectorized.h"
#include "cpu/certificate/sweep.h"
#include "cpu/methods/closed_forms/row_passes.h"

namespace gpuproj {
namespace {

constexpr int kStretch = 8, kVector = 16;  // values for each peak; peaks that fill a vector

// The largest y of each column, with y read as rows of `width`. Returns whether y is finite.
template <class Real>
GPUPROJ_VECTORIZED bool find_peaks(const Real* y, int n, int width, Real* peaks) {
  int faults = 0;
  std::fill_n(peaks, width, std::numeric_limits<Real>::lowest());
  for (int first = 0; first < n; first += width) {
    const Real* const row = y + first;
    const int count = smaller(width, n - first);
#pragma omp simd reduction(+ : faults)
    for (int k = 0; k < count; ++k) {
      peaks[k] = larger(peaks[k], row[k]);
      faults += !(std::abs(row[k]) <= std::numeric_limits<Real>::max());
    }
  }
  return faults == 0;
}

template <class Real>
GPUPROJ_VECTORIZED Real highest(const Real* peaks, int width) {
  Real most = peaks[0];
#pragma omp simd reduction(max : most)
  for (int k = 0; k < width; ++k) most = larger(most, peaks[k]);
  return most;
}

// Writes x. Its sums are from the caller's data alone, and it has no drift.
template <class Real>
GPUPROJ_VECTORIZED RowSums write_and_add(const Real* y, int n, double shift, double lower,
                                         double upper, Real least, Real most, Real* out) {
  double sum = 0, terms = 0;
#pragma omp simd reduction(+ : sum, terms)
  for (int j = 0; j < n; ++j) {
    const double x = clip(y[j] + shift, lower, upper);
    out[j] = clip(static_cast<Real>(x), least, most);
    sum += x;
    terms += std::abs(x);
  }
  return {sum, terms, 0};
}

template <class Real>
class Simplex {
 public:
  Simplex(int n, double a, double lower, double upper, Real least, Real most)
      : n_(n),
        a_(a),
        lower_(lower),
        upper_(upper),
        least_(least),
        most_(most),
        peaks_(smaller(n, (n / kStretch / kVector + 1) * kVector)),
        shortlist_(n) {}

  // Returns at least the KKT error, or NaN for a point that is left to the general kernel.
  GPUPROJ_VECTORIZED double solve(const Real* y, double row_lower, double row_upper, Real* x,
                                  double& multiplier, int& steps) {
    constexpr double kNone = std::numeric_limits<double>::quiet_NaN();
    const int width = static_cast<int>(peaks_.size());
    const double spare = row_upper / a_ - n_ * lower_;  // the most that any x is above the floor
    if (!(spare >= 0 && spare <= upper_ - lower_ && spare < kInfinity)) return kNone;
    if (!find_peaks(y, n_, width, peaks_.data())) return kNone;
    const double peak = highest(peaks_.data(), width), cut = peak - spare;
    int count = 0;
    for (int k = 0; k < width; ++k) {
      if (peaks_[k] < cut) continue;
      for (int j = k; j < n_; j += width) {
        shortlist_[count] = y[j];
        count += y[j] >= cut;
      }
    }
    const Row<Same> row{count, shortlist_.data(), {a_}, {a_}, {lower_}, {upper_}, nullptr};
    const double rest = a_ * lower_ * (n_ - count);
    RowSums sums;
    multiplier = admissible((lower_ - cut) / a_, row_lower, row_upper);
    if (!find_multiplier(row, row_lower - rest, row_upper - rest, multiplier, sums, steps))
      return kNone;
    sums = write_and_add(y, n_, multiplier * a_, lower_, upper_, least_, most_, x);
    ErrorBound<double> error;
    error.add_row(multiplier, a_ * sums.activity, a_ * sums.terms, row_lower, row_upper);
    return error.value();
  }

 private:
  const int n_;
  const double a_, lower_, upper_;
  const Real least_, most_;  // the box, rounded inward
  std::vector<Real> peaks_;
  std::vector<double> shortlist_;
};

template <class Real>
void sweep_with(Simplex<Real> simplex, std::ptrdiff_t n, const Sweep& sweep) {
  const Input &y = sweep.given.y, &row_lower = sweep.given.row_lower,
              &row_upper = sweep.given.row_upper;
  const Answers& answers = sweep.answers;
  std::vector<double> workspace;
  for (int point = 0; point < sweep.given.count && !sweep.must_stop(point); ++point) {
    const double least = as_bound(*row_lower.read(point, 1, workspace)),
                 most = as_bound(*row_upper.read(point, 1, workspace));
    if (!(least <= most)) continue;
    const double error =
        simplex.solve(static_cast<const Real*>(y.data) + point * y.stride, least, most,
                      static_cast<Real*>(answers.x) + point * n, answers.multipliers[point],
                      sweep.counters[point][kIterations]);
    // Where the multiplier has too few digits to place x well, the general kernel adds more.
    if (!(error <= smaller(sweep.tol, 1e-13))) continue;
    answers.errors[point] = error;
    answers.status[point] = Answers::kSolved;
  }
}

}  // namespace

void sweep_simplex(const Problem& problem, const Sweep& sweep) {
  const Given& given = sweep.given;
  const int n = problem.n();
  if (problem.m() != 1 || problem.rows.entries() != n || sweep.inverse_weights ||
      given.weights.data)
    return;
  if (given.lower.stride || given.upper.stride || given.y.is_single != sweep.answers.is_single)
    return;
  const double *const a = problem.rows.value.data(),
                      *const lower = static_cast<const double*>(given.lower.data),
                      *const upper = static_cast<const double*>(given.upper.data);
  if (!(*a > 0 && *lower > -kInfinity && *lower < *upper)) return;
  if (!are_uniform({a, lower, upper}, 0, n)) return;
  if (!given.y.is_single)
    return sweep_with(Simplex<double>(n, *a, *lower, *upper, *lower, *upper), n, sweep);
  float least, most;
  round_within(lower, lower, upper, 1, &least);
  round_within(upper, lower, upper, 1, &most);
  sweep_with(Simplex<float>(n, *a, *lower, *upper, least, most), n, sweep);
}

}  // namespace gpuproj
