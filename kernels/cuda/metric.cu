// The certificate on the caller's own metric Q, with a block for each point. The model's weights
// are the diagonal of Q.
#include "cuda/given.cuh"
#include "cuda/matrix.cuh"

using namespace gpuproj;

// The candidates may be wider than x. `scratch` has 3 n entries more than `certify` needs, and
// workspace for the metric's blocks and partial sums.
GPUPROJ_KERNEL certify_in_metric(Model model, Given all, Metric metric, Vectors candidates,
                                 Vectors scratch, Results results) {
  GivenPoint given(model, all, blockIdx.x);
  const int n = given.n;
  Arena arena{of(scratch, given.point)};
  const BlockMatrix<Vector> A(metric.joined, given.entries, arena);
  const BlockMatrix<const double*> Q(metric.pattern, metric.values, arena);
  const double* const x = of(candidates, given.point);
  double *const workspace = arena.take(n), *const origins = arena.take(n),
                *const terms = arena.take(n);
  Q.each(n, [&](int j) { workspace[j] = x[j] - given.y[j]; });
  Q.each_row(workspace, [&](int j, Product<double> row) {
    origins[j] = x[j] - given.inverse_weight(j) * row.sum;
  });
  Q.each(n, [&](int j) { workspace[j] = magnitude(x[j]) + magnitude(given.y[j]); });
  Q.each_row(workspace, [&](int j, Product<double> row) {
    terms[j] = given.inverse_weight(j) * row.terms;
    given.write_x(results, j, x[j]);
  });
  given.size = given.largest_y<WholeBlock>();
  Certificate<double, BlockMatrix<Vector>, GivenPoint> certificate(
      A, given, x, given.multipliers_in(results), arena);
  const double error = certificate.in_metric(origins, terms).error().whole();
  if (threadIdx.x == 0) given.write_outcome(results, error, {kUnfinished, 0, 0, 0});
}
