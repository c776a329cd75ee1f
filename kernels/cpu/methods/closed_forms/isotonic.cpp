// Plain isotonic regression, by pooling adjacent violators. A common box is a clip afterwards.
#include <algorithm>
#include <cmath>

#include "cpu/base/vectorized.h"
#include "cpu/certificate/sweep.h"
#include "shared/kkt_error.h"

namespace gpuproj {
namespace {

using Pool = double __attribute__((vector_size(16)));
using PoolBits = std::int64_t __attribute__((vector_size(16)));
constexpr int kSum = 0, kCount = 1;
constexpr int kBlock = 1024;  // values whose runs stay in the first cache

// Pools each run of neighbours that does not rise. It has no branch to mispredict, and on noisy
// data it halves the count. `at` may read from `runs`.
template <class At>
GPUPROJ_INLINE int pool_runs(At at, int count, Pool* runs) {
  Pool last = at(0), run = last, *open = runs;
  for (int k = 1; k < count; ++k) {
    const Pool next = at(k);
    const Pool own = next * Pool{last[kCount], last[kCount]},
               other = last * Pool{next[kCount], next[kCount]};
    const PoolBits rises = Pool{own[kSum], own[kSum]} > Pool{other[kSum], other[kSum]};
    *open = run;
    open -= rises[0];
    run = (Pool)((PoolBits)run & ~rises) + next;
    last = next;
  }
  *open = run;
  return static_cast<int>(open - runs) + 1;
}

// `order` is 1 for a rising x, and -1 for a falling one. Returns the number of pools.
GPUPROJ_VECTORIZED int pool(const double* y, int n, double order, Pool* pools) {
  Pool runs[kBlock], *below = pools;  // the first is a floor that nothing violates
  *below = Pool{-kInfinity, 1};
  for (int first = 0; first < n; first += kBlock) {
    int before = smaller(kBlock, n - first);
    int count = pool_runs([&](int j) GPUPROJ_LAMBDA { return Pool{order * y[first + j], 1}; },
                          before, runs);
    while (count > 8 && count < 0.75 * before)
      count = pool_runs([&](int k) GPUPROJ_LAMBDA { return runs[k]; }, before = count, runs);
    for (int k = 0; k < count; ++k) {
      Pool top = runs[k];
      for (; (*below)[kSum] * top[kCount] > top[kSum] * (*below)[kCount]; --below) top += *below;
      *++below = top;
    }
  }
  return static_cast<int>(below - pools);
}

// Changes the drift of each variable from `first` to `last` by the same `share`.
GPUPROJ_VECTORIZED void share_out(double share, int first, int middle, int last, double sign,
                                  double* multipliers) {
#pragma omp simd
  for (int i = first; i < last; ++i) {
    const double count = i < middle ? i + 1 - first : i - last;
    multipliers[i] = sign * larger(sign * (multipliers[i] - share * count), 0.0);
  }
}

// At least the KKT error, from the caller's data alone. Exact ties leave every gap at zero.
GPUPROJ_VECTORIZED double bound_error(const GivenPoint& given, int n, double c, const double* x,
                                      const double* multipliers) {
  const double *y = given.y, lower = given.lower[0], upper = given.upper[0],
               least = given.row_lower[0], most = given.row_upper[0];
  const double scale = larger(std::abs(x[0]), std::abs(x[n - 1]));
  ErrorBound<double> ends;
  ends.add_column(x[0], y[0], -c * multipliers[0], std::abs(c * multipliers[0]), lower, upper,
                  scale);
  ends.add_column(x[n - 1], y[n - 1], c * multipliers[n - 2], std::abs(c * multipliers[n - 2]),
                  lower, upper, scale);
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
    const double terms = column_terms(y[j], std::abs(left) + std::abs(right));
    const double off = std::abs(x[j] - clip(y[j] + (left - right), lower, upper));
    const double share =
        share_of(larger(off, kRoundoff * (std::abs(x[j]) + terms)), smaller(terms, scale));
    drift = larger(drift, share);
    faults += !((share < 1) & (x[j] >= lower) & (x[j] <= upper));
  }
  return faults ? kInfinity : larger(drift, ends.value());
}

}  // namespace

void sweep_isotonic(const Problem& problem, const Sweep& sweep) {
  const int n = problem.n();
  const double c = problem.rows.value[1], inverse = 1 / c;
  const std::unique_ptr<Pool[]> pools(new Pool[n + 1]);  // few of them are ever touched
  Judge judge(problem, sweep);
  for (int point = 0; point < sweep.given.count && !sweep.must_stop(point); ++point) {
    if (!judge.read(point)) continue;
    const GivenPoint& given = judge.given();
    const double sign = given.row_lower[0] == 0 ? 1 : -1, order = sign * c > 0 ? 1 : -1;
    double *const x = judge.x(point), *const multipliers = judge.multipliers(point);
    const int count = pool(given.y, n, order, pools.get());
    for (int k = 1, j = 0; k <= count; ++k, ++j) {
      const double mean = order * pools[k][kSum] / pools[k][kCount],
                   value = clip(mean, given.lower[0], given.upper[0]);
      // Partial sums from both ends meet in the middle, where they are large enough to hide
      // rounding.
      const int first = j, last = j + static_cast<int>(pools[k][kCount]) - 1;
      double from_left = 0, from_right = 0;
      for (int left = first, right = last - 1; left <= right; ++left, --right) {
        from_left += given.y[left] - mean;
        from_right += mean - given.y[right + 1];
        multipliers[right] = sign * larger(sign * inverse * from_right, 0.0);
        multipliers[left] = sign * larger(sign * inverse * from_left, 0.0);
      }
      if (const int length = last - first + 1; length > kBlock) {
        // A long pool's sums miss each other by more than one variable can hide.
        const int middle = first + length / 2;
        const double miss = from_left - from_right + (length % 2 ? given.y[middle] - mean : 0);
        if (std::abs(miss) > 1e-2 * sweep.tol * std::abs(mean))
          share_out(inverse * miss / length, first, middle, last, sign, multipliers);
      }
      std::fill(x + first, x + last + 1, value);
      j = last;
      if (j < n - 1) multipliers[j] = 0;
    }
    judge.conclude(point, x, bound_error(given, n, c, x, multipliers), 1);
  }
}

}  // namespace gpuproj
