// The certificate on the caller's own metric Q, with a block for each point. The model's weights
// are the diagonal of Q. gpuproj/_pipeline/lifted.py has the same for the host.
#include "cuda/given.cuh"
#include "cuda/kkt_check.cuh"

using namespace gpuproj;

// The candidates may be wider than x. `scratch` has 4 n entries more than `certify` needs, and room
// for the metric's blocks and partial sums.
GPUPROJ_KERNEL certify_in_metric(Model model, Given all, Metric metric, Vectors candidates,
                                 Vectors scratch, Results results) {
  GivenPoint given(model, all, blockIdx.x);
  const int n = given.n;
  Arena arena{of(scratch, given.point)};
  const BlockMatrix<Vector> matrix(model.pattern, given.entries, arena);
  const BlockMatrix<const double*> Q(metric.pattern, metric.values, arena);
  const double *const x = of(candidates, given.point), *const multipliers =
                                                           given.multipliers_in(results);
  double *const y = arena.take(n), *const unclipped = arena.take(n), *const terms = arena.take(n);
  double *const pulls = arena.take(n), *const loudest = arena.take(metric.blocks);
  for (int k = threadIdx.x; k < metric.blocks; k += blockDim.x) loudest[k] = 0;
  for (int j = threadIdx.x; j < n; j += blockDim.x) y[j] = x[j] - given.y[j];
  Q.each_row(y, [&](int j, Product<double> row) {
    unclipped[j] = x[j] - given.inverse_weight(j) * row.sum;
  });
  for (int j = threadIdx.x; j < n; j += blockDim.x) y[j] = magnitude(x[j]) + magnitude(given.y[j]);
  Q.each_row(y,
             [&](int j, Product<double> row) { terms[j] = given.inverse_weight(j) * row.terms; });
  matrix.each_column(multipliers, [&](int j, Product<double> pull) {
    unclipped[j] += pulls[j] = given.inverse_weight(j) * pull.sum;
    terms[j] += given.inverse_weight(j) * pull.terms;
    if (given.lower[j] < x[j] && x[j] < given.upper[j])
      raise_to(loudest[metric.column_blocks[j]], terms[j]);
  });
  Tally<double, 1, 0> drift{};
  for (int j = threadIdx.x; j < n; j += blockDim.x) {
    const double nearest = clip(unclipped[j], given.lower[j], given.upper[j]);
    const double share = share_of(magnitude(x[j] - nearest),
                                  terms[j] + kBlockRounding * loudest[metric.column_blocks[j]]);
    drift.merge(0, is_finite(share) ? share : infinity());
    // The rows are judged as usual, for the point that has x as its weighted projection.
    y[j] = (nearest == x[j] ? unclipped[j] : x[j]) - pulls[j];
    given.write_x(results, j, x[j]);
  }
  drift.share_over_block();
  given.y = Vector({y, 0, false}, 0);
  const double rows =
      kkt_error(matrix, given, x, multipliers, given.largest_y<WholeBlock>(), arena);
  if (threadIdx.x == 0) given.write_error(results, larger(rows, drift.values[0]));
}
