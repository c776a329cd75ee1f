// A few variables, with a thread for each point. It leaves candidates for `certify`.
#include "cuda/given.cuh"
#include "shared/dense_metric.h"
#include "shared/small_active_set.h"

using namespace gpuproj;

namespace {

// The points of a warp interleave their vectors, so that its accesses are coalesced.
using Memory = Strided<double, kWarp>;

struct SmallPoint : GivenPoint {
  __device__ double activity(int i, Memory x) const {
    const Pattern& pattern = model.pattern;
    double sum = 0;
    for (int p = pattern.row_starts[i]; p < pattern.row_starts[i + 1]; ++p)
      sum += entries[p] * x[pattern.entry_columns[p]];
    return sum;
  }

  __device__ void load_normal(double index, Memory normal) const {
    const Pattern& pattern = model.pattern;
    const int i = static_cast<int>(index);
    for (int j = 0; j < n; ++j) normal[j] = i == m + j;
    if (i < 0 || i >= m) return;
    for (int p = pattern.row_starts[i]; p < pattern.row_starts[i + 1]; ++p)
      normal[pattern.entry_columns[p]] = entries[p];
  }

  __device__ double inverse_norm(int i) const { return inverse_norms[i]; }
  __device__ double weight(int j) const { return 1 / inverse_weight(j); }

  static constexpr bool has_bounds = true;
  Memory inverse_norms, metric;
};

}  // namespace

// A point's memory has m + small_active_set_entries(n) entries, and n * n more for a metric.
GPUPROJ_KERNEL solve_small(Model model, Given all, Points points, Results results, int may_solve) {
  const int point = blockIdx.x * blockDim.x + threadIdx.x, lane = threadIdx.x % kWarp;
  if (point >= all.count) return;
  const Memory memory{of(points.scratch, point - lane) + lane};
  const SmallPoint given{{model, all, point},
                         memory,
                         memory + (model.pattern.m + small_active_set_entries(model.pattern.n))};
  bool is_valid = given.is_valid<OneThread>();
  if (given.has_metric) {
    invert_factor<double, Alone>(given.n, given.weights, given.metric, true);
    is_valid &= given.metric[given.n * given.n - 1] > 0;
  }
  points.progress[point] = is_valid ? kDone : kInvalid;
  given.write_steps(results.reports, 0);
  if (!is_valid) return;

  double *const x = of(points.candidates, point), *const multipliers =
                                                      given.multipliers_in(results);
  double extent = 0;
  for (int i = 0; i < given.m; ++i) {
    given.inverse_norms[i] = 1 / norm_of_row(model.pattern, given.entries, i);
    extent =
        larger(extent, larger(given.row_lower[i], -given.row_upper[i]) * given.inverse_norms[i]);
    multipliers[i] = 0;
  }
  const double size = given.size_without_masks<OneThread>(extent);
  SmallActiveSet<double, SmallPoint, Memory> method(given, memory + given.m);
  for (int j = 0; j < given.n; ++j)
    method.x[j] = given.has_metric ? given.y[j] : given.tamed_y(j, size);
  const double steps = may_solve ? method.solve(1e-14 * size) : -1;
  for (int j = 0; j < given.n; ++j)
    x[j] = clip(steps < 0 ? given.y[j] : method.x[j], given.lower[j], given.upper[j]);
  if (steps < 0) return;
  for (int k = 0; k < method.slots(); ++k) {
    const int index = static_cast<int>(method.index(k));
    if (index >= given.m) x[index - given.m] = method.bound(k);
    if (index >= 0 && index < given.m) multipliers[index] = method.multiplier(k);
  }
  given.write_steps(results.reports, static_cast<int>(steps));
}
