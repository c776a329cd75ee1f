// One point of the reduced problem, with its matrix and its factor.
#pragma once

#include "cuda/factor.cuh"
#include "cuda/matrix.cuh"

namespace gpuproj {

struct ReducedPoint {
  __device__ ReducedPoint(const Factored& shared, const Points& points, int point)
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
        x(of(points.x, point)),
        multipliers(of(points.multipliers, point)),
        rest{of(points.scratch, point)},
        matrix(shared.pattern, of(points.entries, point), rest),
        factor(matrix, shared.schedule, rest) {}

  __device__ double inverse_weight(int) const { return 1; }
  __device__ bool is_soft() const { return penalty; }
  __device__ double to_given(int i) const { return problem.to_given[i]; }
  __device__ double to_unit(int i) const { return problem.to_unit[i]; }

  const Factored& problem;
  const int m, n;
  const double *y, *row_lower, *row_upper, *lower, *upper, *penalty;
  const double size, extent;
  double *x, *multipliers;
  Arena rest;  // which one method at a time has to itself
  const BlockMatrix<const double*> matrix;
  const BlockFactor factor;
};

}  // namespace gpuproj
