// SpaRSA for small polyhedra: a block for each point, and the whole loop out of shared memory.
#include "cuda/sparsa_passes.cuh"

#ifndef GPUPROJ_DYNAMIC_SHARED
#define GPUPROJ_DYNAMIC_SHARED(Value, name) extern __shared__ Value name[]
#endif

using namespace gpuproj;

extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    iterate_resident(GPUPROJ_CHUNK_PARAMETERS, const int* row_structure, const Real* row_values,
                     const int* column_structure, const Real* column_values,
                     const Real* row_weights, double tolerance, double budget) {
  GPUPROJ_DYNAMIC_SHARED(Real, memory);
  __shared__ SparsaState state;
  __shared__ Verdict verdict;
  const Chunk chunk = GPUPROJ_CHUNK;
  const int point = blockIdx.x, first = threadIdx.x, stride = blockDim.x;
  if (progress[point] == kInvalid) return;

  const Lines<Real> rows(row_structure, row_values), columns(column_structure, column_values);
  const Workspace<1> space(chunk, memory, memory);
  const SparsaRules rules = rules_for(tolerance, budget);
  for (int j = first; j < n; j += stride) {
    space.y[j] = static_cast<Real>(chunk.tamed_y(point, j) * column_scales[j]);
    space.lower[j] = static_cast<Real>(chunk.lower.at(point, j) * column_scales[j]);
    space.upper[j] = static_cast<Real>(chunk.upper.at(point, j) * column_scales[j]);
  }
  for (int i = first; i < m; i += stride) {
    space.row_lower[i] = static_cast<Real>(chunk.row_lower.at(point, i) * row_scales[i]);
    space.row_upper[i] = static_cast<Real>(chunk.row_upper.at(point, i) * row_scales[i]);
    space.trial[i] = start_of(chunk, point, i);
    space.multipliers[i] = space.activity[i] = 0;
  }
  if (first == 0) start_point(state, rules);

  for (;;) {
    TrialSums<Real> sums = no_trial_sums<Real>();
    RowError<Real> error = no_row_error(static_cast<Real>(chunk.size_of(point)));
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
    row_pass(rows, row_weights, space, first, stride, tolerance, sums, error);
    Totals totals = to_totals(sums, error);
    totals.reduce_over_block();
    if (first == 0) verdict = judge_totals(state, totals, rules);
    __syncthreads();
    if (verdict == kConverged || verdict == kHandOff) break;
    prox_pass(m, space, first, stride, verdict == kAccepted, static_cast<Real>(state.step));
  }

  for (int i = first; i < m; i += stride) chunk.scaled_multipliers_of(point)[i] = space.trial[i];
  if (first == 0) steps[point] += state.steps;
}
