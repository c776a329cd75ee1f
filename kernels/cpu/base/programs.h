// Convex programs as the kernels take them: see shared/program/error.h.
#pragma once

#include "cpu/base/algebra.h"

namespace gpuproj {

// The points of a chunk in the units of shared/program/scaling.h.
struct Programs {
  void conclude(int point, double error, double steps, double tie) const {
    points.outcome[point] = kFinished;
    points.counters[point][kIterations] += static_cast<int>(steps);
    points.counters[point][kFactorizations] += static_cast<int>(steps);
    errors[point] = error, ties[point] = tie;
  }

  Points points;
  PerPoint<const double> weights, cost;
  PerPoint<const double> couplings;  // where each point has its own, on the layout's pattern
  const double* coupling_scales;
  PerPoint<double> low_parts;
  double *errors, *ties;
  bool has_only_equalities;
};

// The `Program` of shared/program/error.h.
template <class Real>
struct ProgramView : PointView<Real> {
  template <class Visit>
  GPUPROJ_MEMBER void each_coupling(int j, Visit visit) const {
    couplings.each(
        j, [&](int k, const Real& entry) GPUPROJ_LAMBDA { visit(k, coupling_scale * entry); });
  }

  const Real *weights, *cost;
  Lines<Real> couplings;
  Real coupling_scale;
};

GPUPROJ_INLINE PointView<double> view_of(const Problem& problem, const Points& points, int point) {
  return {points.size[point],        points.y[point],        {points.row_lower[point]},
          {points.row_upper[point]}, {points.lower[point]},  {points.upper[point]},
          problem.to_given.data(),   problem.to_unit.data(), points.penalty[point]};
}

}  // namespace gpuproj
