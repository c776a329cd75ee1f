// The end of a point: its certificate on the caller's own data, and its way to the results.
#pragma once

#include "cuda/given.cuh"
#include "cuda/ray.cuh"
#include "shared/dense_metric.h"

namespace gpuproj {

constexpr double kLeak = 1e-10;  // as in gpuproj/_model/farkas.py

// Where x fails, the `ray` gets its try, if there is one. That may be the multipliers themselves.
template <class Matrix>
GPUPROJ_INLINE void write_verdict(const GivenPoint& given, const Matrix& matrix, const double* x,
                                  const double* multipliers, double* ray, double error,
                                  const Results& results, Report report) {
  const int m = given.m, n = given.n;
  matrix.each(m, [&](int i) { given.write_row(results, i, multipliers[i]); });
  const double shortfall =
      error <= results.tol || !ray ? 0 : proved_shortfall(matrix, given, ray, x, kLeak);
  // A set that is empty by less has an answer within the tolerance, which the CPU finds.
  const bool is_empty = shortfall > results.tol;
  matrix.each(n, [&](int j) { given.write_x(results, j, is_empty ? not_a_number() : x[j]); });
  matrix.each(is_empty ? m : 0, [&](int i) { given.write_ray(results, i, ray[i]); });
  report.status = is_empty ? kInfeasible : kUnfinished;
  report.distance = static_cast<float>(shortfall);
  if (threadIdx.x == 0) given.write_outcome(results, is_empty ? infinity() : error, report);
}

// A metric of the point's own takes 2 n entries more of the workspace than the certificate.
GPUPROJ_INLINE void conclude(GivenPoint& given, const double* x, const double* multipliers,
                             double* ray, Arena workspace, const Results& results, Report report) {
  const BlockMatrix<Vector> matrix(given.model.pattern, given.entries, workspace);
  const int n = given.n;
  given.size = given.largest_y<WholeBlock>();
  double* const origins = given.has_metric ? workspace.take(2 * n) : nullptr;
  if (origins) {
    matrix.each(n, [&](int j) {
      const Product<double> origin = origin_in_metric(n, given.weights, x, given.y, j);
      origins[j] = origin.sum, origins[n + j] = origin.terms;
    });
  }
  Certificate<double, BlockMatrix<Vector>, GivenPoint> certificate(matrix, given, x, multipliers,
                                                                   workspace);
  const double error =
      certificate.in_metric(origins, origins ? origins + n : nullptr).error().whole();
  write_verdict(given, matrix, x, multipliers, ray, error, results, report);
}

}  // namespace gpuproj
