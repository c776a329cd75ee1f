// SpaRSA with a block for each point, and the whole loop in one launch.
#include "cuda/sparsa_passes.cuh"
#include "cuda/workspace.cuh"

using namespace gpuproj;

// After `most_steps`, a point waits for the next launch.
GPUPROJ_INLINE void iterate(const Sparsa& sparsa, const Points& points, bool is_new_phase,
                            int most_steps, double* memory) {
  __shared__ SparsaState state;
  __shared__ Verdict verdict;
  const int point = blockIdx.x, first = threadIdx.x, stride = blockDim.x, m = points.m;
  if (points.progress[point] >= kInvalid || !(is_new_phase || points.progress[point] == kLive))
    return;

  const Workspace<1> space(points, reinterpret_cast<Real*>(memory));
  const SparsaRules rules = rules_for(sparsa);
  const auto load = [&](const Vectors& from, int count, Real* to) {
    for (int k = first; k < count && from.stride; k += stride)
      to[k] = static_cast<Real>(of(from, point)[k]);
  };
  load(points.y, points.n, space.y.data);
  load(points.lower, points.n, space.lower.data);
  load(points.upper, points.n, space.upper.data);
  load(points.row_lower, m, space.row_lower.data);
  load(points.row_upper, m, space.row_upper.data);
  load(points.penalty, m, space.penalty.data);
  for (int i = first; i < m; i += stride) {
    space.trial[i] = start_of(points, point, i);
    space.multipliers[i] = space.activity[i] = 0;
  }
  if (first == 0 && is_new_phase) start_point(state, rules);
  if (first == 0 && !is_new_phase) resume(state = state_of(points, point));

  const Lines<Real> rows = rows_of(sparsa), columns = columns_of(sparsa);
  int steps = 0;
  do {
    TrialSums<Real> sums = no_trial_sums<Real>();
    RowError<Real> error = no_row_error(static_cast<Real>(of(points.sizes, point)[kOfY]));
    __syncthreads();
    if (columns.segments > 0) {
      columns.sum_segments(first, stride, space.trial, space.partials);
      __syncthreads();
    }
    column_pass(columns, space, first, stride, sums);
    __syncthreads();
    if (rows.segments > 0) {
      rows.sum_segments(first, stride, space.x, space.partials);
      __syncthreads();
    }
    row_pass(sparsa, space, first, stride, sums, error);
    Totals totals = to_totals(sums, error);
    totals.reduce_over_block();
    if (first == 0) verdict = judge_totals(state, totals, rules);
    __syncthreads();
    if (goes_on(verdict))
      prox_pass(m, space, first, stride, verdict == kAccepted, static_cast<Real>(state.step));
  } while (++steps < most_steps && goes_on(verdict));

  for (int i = first; i < m; i += stride)
    of(points.multipliers, point)[i] = goes_on(verdict) ? space.multipliers[i] : space.trial[i];
  if (first != 0) return;
  state_of(points, point) = state;
  points.progress[point] = goes_on(verdict) ? kLive : kLeft;
  report_of(points.reports, point).sparsa_steps += steps;
}

GPUPROJ_KERNEL iterate_resident(Sparsa sparsa, Points points, int is_new_phase, int most_steps) {
  iterate(sparsa, points, is_new_phase, most_steps, shared_memory());
}

// For points too large for shared memory, in a call whose launches are fixed in advance.
GPUPROJ_KERNEL iterate_in_scratch(Sparsa sparsa, Points points, int is_new_phase, int most_steps) {
  iterate(sparsa, points, is_new_phase, most_steps, of(points.scratch, blockIdx.x));
}
