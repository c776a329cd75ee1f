// A few variables, in one launch from the caller's arrays to certified results. A block is one
// warp, and takes one point.
#include "cuda/verdict.cuh"
#include "cuda/warp.cuh"
#include "shared/small_active_set.h"

using namespace gpuproj;

namespace {

using Block = BlockMatrix<Vector>;

struct SmallPoint : GivenPoint {
  __device__ double activity(int i, const double* x) const {
    const Pattern& pattern = model.pattern;
    double sum = 0;
    for (int p = pattern.row_starts[i]; p < pattern.row_starts[i + 1]; ++p)
      sum += entries[p] * x[pattern.entry_columns[p]];
    return sum;
  }

  __device__ void load_normal(double index, double* normal) const {
    const Pattern& pattern = model.pattern;
    const int i = static_cast<int>(index);
    Block::each(n, [&](int j) { normal[j] = i == m + j; });
    if (i < 0 || i >= m) return;
    Block::each(pattern.row_starts[i + 1] - pattern.row_starts[i], [&](int k) {
      const int p = pattern.row_starts[i] + k;
      normal[pattern.entry_columns[p]] = entries[p];
    });
  }

  __device__ double inverse_norm(int i) const { return inverse_norms[i]; }
  __device__ double weight(int j) const { return 1 / inverse_weight(j); }

  static constexpr bool has_bounds = true;
  double *inverse_norms, *metric;
};

// Returns its steps. After a failure the multipliers are zero, and the ray is worth a try.
__device__ int solve(const SmallPoint& given, bool may_solve, double* x, double* multipliers,
                     double* memory) {
  double *const ray = given.inverse_norms, extent = 0;
  Block::each(given.m, [&](int i) {
    given.inverse_norms[i] = 1 / norm_of_row(given.model.pattern, given.entries, i);
    extent =
        larger(extent, larger(given.row_lower[i], -given.row_upper[i]) * given.inverse_norms[i]);
  });
  const double size = given.size_without_masks<Warp>(extent);
  SmallActiveSet<double, SmallPoint, Warp> method(given, memory);
  Block::each(given.n,
              [&](int j) { method.x[j] = given.has_metric ? given.y[j] : given.tamed_y(j, size); });
  const int steps = may_solve ? static_cast<int>(method.solve(1e-14 * size)) : -1;
  Block::each(given.n, [&](int j) {
    x[j] = clip(is_finite(method.x[j]) ? method.x[j] : given.y[j], given.lower[j], given.upper[j]);
  });
  Block::each(given.m, [&](int i) {
    multipliers[i] = 0;
    ray[i] = i == method.failed_index() ? method.failed_part() : 0;
  });
  Block::each(method.slots(), [&](int k) {
    const int index = static_cast<int>(method.index(k));
    if (index >= given.m) x[index - given.m] = method.bound(k);
    if (index < 0 || index >= given.m) return;
    if (steps < 0) ray[index] += method.ray_part(k);
    if (steps >= 0) multipliers[index] = method.multiplier(k);
  });
  return larger(steps, 0);
}

}  // namespace

// Its workspace has 2 m + n entries, and then those of the method, with n * n more for a metric, or
// those of `conclude`. If it `follows` another kernel, it takes only what that has not solved.
GPUPROJ_WARP_KERNEL solve_small(Model model, Given all, Vectors scratch, Results results,
                                int may_solve, int in_shared, int follows) {
  if (follows && report_of(results.reports, blockIdx.x).status == kSolved) return;
  const int m = model.pattern.m, n = model.pattern.n;
  Arena workspace = workspace_of(scratch, blockIdx.x, in_shared);
  GivenPoint& given = block_point(model, all, workspace, in_shared);
  double *const x = workspace.take(n), *const multipliers = workspace.take(m),
                *const ray = workspace.take(m);
  double* const metric = workspace.next + small_active_set_entries(n);
  bool is_valid = given.is_valid<Warp>();
  if (given.has_metric) {
    invert_factor<double, Block>(n, given.weights, metric, true);
    is_valid &= metric[n * n - 1] > 0;
  }
  if (!is_valid) return given.write_invalid<Warp>(results);
  const int steps = solve({given, ray, metric}, may_solve, x, multipliers, workspace.next);
  conclude(given, x, multipliers, ray, workspace, results, {0, 0, steps, 0});
}
