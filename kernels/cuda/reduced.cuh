// One point of the reduced problem, with its matrix and its factor.
#pragma once

#include "cuda/factor.cuh"
#include "cuda/matrix.cuh"
#include "cuda/workspace.cuh"

namespace gpuproj {

struct ReducedPoint {
  // With `in_shared`, what the threads gather from is in shared memory, and is copied there.
  __device__ ReducedPoint(const Factored& shared, const Points& points, int point, bool in_shared)
      : problem(shared),
        m(points.m),
        n(points.n),
        y(of(points.y, point)),
        row_lower(of(points.row_lower, point)),
        row_upper(of(points.row_upper, point)),
        lower(of(points.lower, point)),
        upper(of(points.upper, point)),
        penalty(of(points.penalty, point)),
        size(of(points.sizes, point)[kOfY]),
        extent(of(points.sizes, point)[kOfBoth]),
        rest(workspace_of(points.scratch, point, in_shared)),
        x(in_shared ? rest.take(n) : of(points.x, point)),
        multipliers(in_shared ? copied(of(points.multipliers, point), m, rest.take(m))
                              : of(points.multipliers, point)),
        matrix(shared.pattern, entries_in(points, point, in_shared), rest),
        factor(matrix, shared.schedule, rest) {}

  __device__ double inverse_weight(int) const { return 1; }
  __device__ bool is_soft() const { return penalty; }
  __device__ double to_given(int i) const { return problem.to_given[i]; }
  __device__ double to_unit(int i) const { return problem.to_unit[i]; }

  const Factored& problem;
  const int m, n;
  const double *y, *row_lower, *row_upper, *lower, *upper, *penalty;
  const double size, extent;
  Arena rest;  // which one method at a time has to itself
  double *x, *multipliers;
  const BlockMatrix<const double*> matrix;
  const BlockFactor factor;

 private:
  __device__ const double* entries_in(const Points& points, int point, bool in_shared) {
    const double* const entries = of(points.entries, point);
    const int count = problem.pattern.entries;
    return in_shared && points.entries.stride ? copied(entries, count, rest.take(count)) : entries;
  }
};

}  // namespace gpuproj
