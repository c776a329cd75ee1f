// The three passes of a SpaRSA step over one point's vectors, wherever those are kept.
// The compiler's option -DGPUPROJ_REAL chooses the precision.
#pragma once

#include "cuda/chunk.cuh"
#include "cuda/reduce.cuh"
#include "shared/sparsa_step.h"

namespace gpuproj {

using Real = GPUPROJ_REAL;

constexpr int kTotals = 10;
constexpr double kLeastRowSize = 1e-3;  // as a share of the largest
using Totals = Tally<Real, kTotals, 5>;

GPUPROJ_INLINE Totals to_totals(const TrialSums<Real>& sums, const RowError<Real>& error) {
  return {{sums.value, sums.value_terms, sums.moved, sums.curvature, sums.response, error.given_gap,
           error.given_terms, error.unit_gap, error.unit_terms, error.excess}};
}

GPUPROJ_INLINE Verdict judge_totals(SparsaState& state, const Totals& totals,
                                    const SparsaRules& rules) {
  const Real* const v = totals.values;
  const RowError<double> rows{v[5], v[6], v[7], v[8], v[9]};
  // An estimate of the local error, which float32 leaves to the next phase.
  const double local = sizeof(Real) == 8 ? rows.excess / (kLeastRowSize * rows.unit_terms) : 0;
  return judge_trial(state, TrialSums<double>{v[0], v[1], v[2], v[3], v[4]},
                     larger(relative_error(rows), local), rules);
}

GPUPROJ_INLINE SparsaRules rules_for(double tolerance, double budget) {
  return {tolerance, sizeof(Real) == 4 ? 1.2e-7 : 2.3e-16, budget};
}

// One point's vectors, end to end: 4 n + 6 m entries, and then the segments' partial sums.
template <int kStride>
struct Workspace {
  using Vector = Strided<Real, kStride>;

  // A bound that all points share is read from the point at `common`.
  __device__ Workspace(const Chunk& chunk, Real* own, Real* common) {
    const long long m = chunk.m, n = chunk.n;
    const auto side = [&](const GivenBound& bound) { return Vector{bound.stride ? own : common}; };
    y = Vector{own};
    x = y.from(n);
    lower = side(chunk.lower).from(2 * n);
    upper = side(chunk.upper).from(3 * n);
    row_lower = side(chunk.row_lower).from(4 * n);
    row_upper = side(chunk.row_upper).from(4 * n + m);
    multipliers = y.from(4 * n + 2 * m);
    activity = multipliers.from(m);
    trial = activity.from(m);
    trial_activity = trial.from(m);
    partials = trial_activity.from(m);
  }

  Vector y, x, lower, upper, row_lower, row_upper, multipliers, activity, trial, trial_activity,
      partials;
};

// The start of SpaRSA for row i.
GPUPROJ_INLINE Real start_of(const Chunk& chunk, int point, int i) {
  return static_cast<Real>(admissible(chunk.scaled_multipliers_of(point)[i],
                                      chunk.row_lower.at(point, i), chunk.row_upper.at(point, i)));
}

// In each pass the caller takes every `stride`-th line from `first`.

// x = clip(y + A' trial)
template <class Space>
GPUPROJ_INLINE void column_pass(const Lines<Real>& columns, const Space& space, int first,
                                int stride, TrialSums<Real>& sums) {
  for (int j = first; j < columns.count; j += stride) {
    const Real pull = columns.product(j, space.trial, space.partials).sum;
    space.x[j] = add_trial_column(sums, space.y[j], pull, space.lower[j], space.upper[j]);
  }
}

// A x, with the sums for the step size, the line search test and the error.
template <class Space>
GPUPROJ_INLINE void row_pass(const Lines<Real>& rows, const Real* row_weights, const Space& space,
                             int first, int stride, double tolerance, TrialSums<Real>& sums,
                             RowError<Real>& error) {
  for (int i = first; i < rows.count; i += stride) {
    const Product<Real> activity = rows.product(i, space.x, space.partials);
    const Real trial = space.trial[i], lower = space.row_lower[i], upper = space.row_upper[i];
    space.trial_activity[i] = activity.sum;
    add_trial_row(sums, trial, activity.sum, space.multipliers[i], space.activity[i], lower, upper);
    add_row(error, trial, activity.sum, activity.terms, lower, upper, row_weights[i],
            row_weights[rows.count + i], static_cast<Real>(tolerance));
  }
}

template <class Space>
GPUPROJ_INLINE void prox_pass(int m, const Space& space, int first, int stride, bool accepted,
                              Real step) {
  for (int i = first; i < m; i += stride) {
    const Real multiplier = accepted ? space.multipliers[i] = space.trial[i] : space.multipliers[i];
    const Real activity =
        accepted ? space.activity[i] = space.trial_activity[i] : space.activity[i];
    space.trial[i] = prox(multiplier, activity, space.row_lower[i], space.row_upper[i], step);
  }
}

}  // namespace gpuproj
