// The three passes of a SpaRSA step over one point's vectors, wherever those are kept.
// The compiler's option -DGPUPROJ_REAL chooses the precision.
#pragma once

#include "cuda/points.cuh"
#include "shared/sparsa_step.h"

namespace gpuproj {

using Real = GPUPROJ_REAL;

constexpr int kTotals = 11;
constexpr double kLeastRowSize = 1e-3;  // as a share of the largest
constexpr double kMostBudgets = 3;      // that a point may spend while its rate looks good
static_assert(sizeof(SparsaState) <= kStateDoubles * sizeof(double), "the state must fit");
using Totals = Tally<Real, kTotals, 5>;

GPUPROJ_INLINE Totals to_totals(const TrialSums<Real>& sums, const RowError<Real>& error) {
  return {{sums.value, sums.value_terms, sums.moved, sums.curvature, sums.response, error.given_gap,
           error.given_terms, error.unit_gap, error.unit_terms, error.excess, error.force}};
}

GPUPROJ_INLINE Verdict judge_totals(SparsaState& state, const Totals& totals,
                                    const SparsaRules& rules) {
  const Real* const v = totals.values;
  const RowError<double> rows{v[5], v[6], v[7], v[8], v[9], v[10]};
  // The local error is an estimate. Float32 leaves all but the overall one to the next phase.
  const double local = rows.excess / (kLeastRowSize * rows.unit_terms);
  const double error = sizeof(Real) == 8 ? larger(stopping_error(rows, 0.0, rules.tolerance), local)
                                         : relative_error(rows);
  const Verdict verdict =
      judge_trial(state, TrialSums<double>{v[0], v[1], v[2], v[3], v[4]}, error, rules);
  return verdict == kAccepted && state.steps >= kMostBudgets * rules.budget ? kHandOff : verdict;
}

GPUPROJ_INLINE bool goes_on(int verdict) { return verdict == kRejected || verdict == kAccepted; }

GPUPROJ_INLINE SparsaRules rules_for(const Sparsa& sparsa) {
  return {sparsa.tolerance, sizeof(Real) == 4 ? 1.2e-7 : 2.3e-16, sparsa.budget};
}

GPUPROJ_INLINE Lines<Real> rows_of(const Sparsa& sparsa) {
  return {sparsa.rows, static_cast<const Real*>(sparsa.row_values)};
}

GPUPROJ_INLINE Lines<Real> columns_of(const Sparsa& sparsa) {
  return {sparsa.columns, static_cast<const Real*>(sparsa.column_values)};
}

GPUPROJ_INLINE SparsaState& state_of(const Points& points, int point) {
  return *reinterpret_cast<SparsaState*>(of(points.states, point));
}

// A point that has waited keeps its step and its record, and evaluates its iterate anew.
GPUPROJ_INLINE void resume(SparsaState& state) { state.accepted = 0; }

// One point's vectors, end to end: 2 n + 4 m entries, its own bounds and penalty, and the segments'
// partial sums.
template <int kStride>
struct Workspace {
  using Vector = Strided<Real, kStride>;

  struct Side {
    __device__ Real operator[](int k) const { return data[static_cast<long long>(k) * stride]; }

    Real* data;
    int stride;
  };

  __device__ Workspace(const Points& points, Real* memory) : partials{memory} {
    const int m = points.m, n = points.n;
    const auto take = [&](int count) {
      const Vector taken = partials;
      partials = partials + count;
      return taken;
    };
    // A bound that all points share is read from one place, which stays in cache.
    const auto side = [&](const Vectors& bound, int offset, int count) {
      void* const shared =
          sizeof(Real) == 4 ? static_cast<void*>(points.single_bounds + offset) : bound.data;
      return bound.stride ? Side{take(count).data, kStride} : Side{static_cast<Real*>(shared), 1};
    };
    y = take(n), x = take(n);
    multipliers = take(m), activity = take(m), trial = take(m), trial_activity = take(m);
    row_lower = side(points.row_lower, 0, m), row_upper = side(points.row_upper, m, m);
    lower = side(points.lower, 2 * m, n), upper = side(points.upper, 2 * m + n, n);
    penalty = points.penalty.data ? take(m) : Vector{nullptr};
  }

  __device__ bool is_soft() const { return penalty.data; }

  Vector y, x, multipliers, activity, trial, trial_activity, penalty, partials;
  Side row_lower, row_upper, lower, upper;
};

// The start of SpaRSA for row i.
GPUPROJ_INLINE Real start_of(const Points& points, int point, int i) {
  return static_cast<Real>(
      admissible(of(points.multipliers, point)[i], of(points.row_lower, point)[i],
                 of(points.row_upper, point)[i], penalty_of(points, point, i)));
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
GPUPROJ_INLINE void row_pass(const Sparsa& sparsa, const Space& space, int first, int stride,
                             TrialSums<Real>& sums, RowError<Real>& error) {
  const Lines<Real> rows = rows_of(sparsa);
  const Real* const row_weights = static_cast<const Real*>(sparsa.row_weights);
  for (int i = first; i < rows.count; i += stride) {
    const Product<Real> activity = rows.product(i, space.x, space.partials);
    const Real trial = space.trial[i], lower = space.row_lower[i], upper = space.row_upper[i];
    space.trial_activity[i] = activity.sum;
    add_trial_row(sums, trial, activity.sum, space.multipliers[i], space.activity[i],
                  trial * row_target(trial, activity.sum, lower, upper));
    const Range<Real> row = row_range(space, i, trial, activity.sum);
    add_row(error, trial, activity.sum, activity.terms, row.lower, row.upper, row_weights[i],
            row_weights[rows.count + i], static_cast<Real>(sparsa.tolerance));
  }
}

template <class Space>
GPUPROJ_INLINE void prox_pass(int m, const Space& space, int first, int stride, bool accepted,
                              Real step) {
  for (int i = first; i < m; i += stride) {
    const Real multiplier = accepted ? space.multipliers[i] = space.trial[i] : space.multipliers[i];
    const Real activity =
        accepted ? space.activity[i] = space.trial_activity[i] : space.activity[i];
    space.trial[i] = within_penalty(
        space, i, prox(multiplier, activity, space.row_lower[i], space.row_upper[i], step));
  }
}

}  // namespace gpuproj
