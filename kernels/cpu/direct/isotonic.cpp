// Plain isotonic regression, by pooling adjacent violators. A common box is a clip afterwards.
#include <algorithm>
#include <cmath>

#include "cpu/direct/sweep.h"
#include "cpu/vectorized.h"
#include "shared/kkt_error.h"

namespace gpuproj {
namespace {

struct Pool {
  double sum, count;
};

// `order` is 1 for a rising x, and -1 for a falling one. Returns the number of pools.
int pool(const double* y, int n, double order, Pool* pools) {
  Pool* below = pools;  // the first is a floor that nothing violates
  *below = {-kInfinity, 1};
  Pool top{order * y[0], 1};
  for (int j = 1; j < n; ++j) {
    const double value = order * y[j];
    if (value * top.count > top.sum) {
      *++below = top;
      top = {value, 1};
      continue;
    }
    top = {top.sum + value, top.count + 1};
    for (; below->sum * top.count > top.sum * below->count; --below) {
      top = {top.sum + below->sum, top.count + below->count};
    }
  }
  *++below = top;
  return static_cast<int>(below - pools);
}

// At least the KKT error, from the caller's data alone. Exact ties leave every gap at zero.
GPUPROJ_VECTORIZED double bound_error(const GivenPoint& given, int n, double c, const double* x,
                                      const double* multipliers) {
  const double *y = given.y, lower = given.lower[0], upper = given.upper[0],
               least = given.row_lower[0], most = given.row_upper[0];
  ErrorBound<double> ends;
  ends.add_column(x[0], y[0], -c * multipliers[0], std::abs(c * multipliers[0]), lower, upper);
  ends.add_column(x[n - 1], y[n - 1], c * multipliers[n - 2], std::abs(c * multipliers[n - 2]),
                  lower, upper);
  double drift = 0;
  long faults = 0;
#pragma omp simd reduction(+ : faults)
  for (int i = 0; i < n - 1; ++i) {
    const double activity = c * (x[i + 1] - x[i]);
    faults += !(row_target(multipliers[i], activity, least, most) == activity);
  }
#pragma omp simd reduction(max : drift) reduction(+ : faults)
  for (int j = 1; j < n - 1; ++j) {
    const double left = c * multipliers[j - 1], right = c * multipliers[j];
    const double share = share_of(std::abs(x[j] - clip(y[j] + (left - right), lower, upper)),
                                  column_terms(y[j], std::abs(left) + std::abs(right)));
    drift = larger(drift, share);
    faults += !((share < 1) & (x[j] >= lower) & (x[j] <= upper));
  }
  return faults ? kInfinity : larger(drift, ends.value());
}

}  // namespace

void sweep_isotonic(const Problem& problem, const Sweep& sweep) {
  const int n = problem.n();
  const double c = problem.rows.value[1], inverse = 1 / c;
  std::vector<Pool> pools(n + 1);
  Judge judge(problem, sweep);
  for (int point = 0; point < sweep.given.count && !sweep.must_stop(point); ++point) {
    if (!judge.read(point)) continue;
    const GivenPoint& given = judge.given();
    const double sign = given.row_lower[0] == 0 ? 1 : -1, order = sign * c > 0 ? 1 : -1;
    double *const x = judge.x(point), *const multipliers = judge.multipliers(point);
    const int count = pool(given.y, n, order, pools.data());
    for (int k = 1, j = 0; k <= count; ++k, ++j) {
      const double mean = order * pools[k].sum / pools[k].count,
                   value = clip(mean, given.lower[0], given.upper[0]);
      // Partial sums from both ends meet in the middle, where they are large enough to hide
      // rounding.
      const int first = j, last = j + static_cast<int>(pools[k].count) - 1;
      double from_left = 0, from_right = 0;
      for (int left = first, right = last - 1; left <= right; ++left, --right) {
        from_left += given.y[left] - mean;
        from_right += mean - given.y[right + 1];
        multipliers[right] = sign * larger(sign * inverse * from_right, 0.0);
        multipliers[left] = sign * larger(sign * inverse * from_left, 0.0);
      }
      std::fill(x + first, x + last + 1, value);
      j = last;
      if (j < n - 1) multipliers[j] = 0;
    }
    judge.conclude(point, x, bound_error(given, n, c, x, multipliers), 1);
  }
}

}  // namespace gpuproj
