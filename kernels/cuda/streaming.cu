// SpaRSA for large polyhedra, out of global memory, with a launch for each pass.
//
// The working set is in tiles of 32 points, batch-minor: a warp takes one line for all the points
// of a tile, so its accesses are coalesced and its branches uniform. blockIdx.y is the tile, and
// the blocks along x share its lines. A point that has left costs no traffic, and the host packs
// the live ones into fewer tiles now and then, by `unload`, `list_live` and `load`.
#include "cuda/sparsa_passes.cuh"

using namespace gpuproj;

#define GPUPROJ_TILE_PARAMETERS \
  Real *memory, long long point_entries, const int *slot_points, int *verdicts, double *states

namespace {

constexpr int kStateDoubles = 16;  // mirrored by gpuproj/_cuda/solver.py
static_assert(sizeof(SparsaState) <= kStateDoubles * sizeof(double), "the state must fit");

struct Slot {
  __device__ Slot(const Chunk& chunk, GPUPROJ_TILE_PARAMETERS)
      : lane(threadIdx.x % kWarp),
        warp(threadIdx.x / kWarp),
        first(blockIdx.x * kMostWarps + warp),
        stride(gridDim.x * kMostWarps),
        points(slot_points + blockIdx.y * kWarp),
        point(points[lane]),
        verdict(verdicts[blockIdx.y * kWarp + lane]),
        space(chunk, memory + blockIdx.y * kWarp * point_entries + lane, memory),
        state(reinterpret_cast<SparsaState*>(
            states + kStateDoubles * static_cast<long long>(larger(point, 0)))) {}

  __device__ bool is_live() const { return verdict == kRejected || verdict == kAccepted; }

  const int lane, warp, first, stride;
  const int* const points;  // of the tile; -1 in an empty slot
  const int point;
  int& verdict;
  const Workspace<kWarp> space;
  SparsaState* const state;
};

#define GPUPROJ_SLOT Slot(GPUPROJ_CHUNK, memory, point_entries, slot_points, verdicts, states)

// Copies `count` entries for each point of the tile. One side has its points in rows and the other
// in lanes, so they go through shared memory, which keeps both sides coalesced.
template <class Value>
__device__ void transpose_in(const Slot& slot, int count, Strided<Real, kWarp> to, Value value) {
  __shared__ Real square[kWarp][kWarp + 1];
  for (int base = blockIdx.x * kWarp; base < count; base += gridDim.x * kWarp) {
    for (int k = slot.warp; k < kWarp; k += kMostWarps) {
      const bool exists = slot.points[k] >= 0 && base + slot.lane < count;
      square[k][slot.lane] =
          exists ? static_cast<Real>(value(slot.points[k], base + slot.lane)) : 0;
    }
    __syncthreads();
    for (int k = slot.warp; k < kWarp && base + k < count; k += kMostWarps)
      to[base + k] = square[slot.lane][k];
    __syncthreads();
  }
}

__device__ void load_bound(const Slot& slot, int count, const GivenBound& bound,
                           const double* scales, Strided<Real, kWarp> to) {
  if (bound.stride) {
    transpose_in(slot, count, to, [&](int point, int k) { return bound.at(point, k) * scales[k]; });
  } else if (blockIdx.y == 0) {
    for (int k = blockIdx.x * blockDim.x + threadIdx.x; k < count; k += gridDim.x * blockDim.x) {
      to[k] = static_cast<Real>(bound.at(0, k) * scales[k]);
    }
  }
}

// Where this block keeps entry k of its totals for the lane's point. `pass` is 0 or 1.
__device__ long long total_at(int pass, int block, int k) {
  const long long place = (2LL * blockIdx.y + pass) * gridDim.x + block;
  return (place * kTotals + k) * kWarp + threadIdx.x % kWarp;
}

__device__ void store_totals(Totals totals, int pass, Real* block_totals) {
  totals.reduce_over_warps();
  if (threadIdx.x >= kWarp) return;
#pragma unroll
  for (int k = 0; k < kTotals; ++k) block_totals[total_at(pass, blockIdx.x, k)] = totals.values[k];
}

}  // namespace

// One block. Lists in order the points that have not left this phase, and pads the list with -1.
extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    list_live(int count, int* progress, int is_new_phase, int slots, int* slot_points, int* live) {
  __shared__ int found[kMostThreads];
  const int share = (count + kMostThreads - 1) / kMostThreads, thread = threadIdx.x;
  const int first = thread * share, end = smaller(first + share, count);
  int own = 0;
  for (int point = first; point < end; ++point) {
    if (is_new_phase && progress[point] != kInvalid) progress[point] = kNew;
    own += progress[point] < kLeft;
  }
  found[thread] = own;
  __syncthreads();
  int place = 0, total = 0;
  for (int other = 0; other < kMostThreads; ++other) {
    place += other < thread ? found[other] : 0;
    total += found[other];
  }
  for (int point = first; point < end; ++point) {
    if (progress[point] < kLeft) slot_points[place++] = point;
  }
  for (int slot = total + thread; slot < slots; slot += kMostThreads) slot_points[slot] = -1;
  if (thread == 0) *live = total;
}

extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    load(GPUPROJ_CHUNK_PARAMETERS, GPUPROJ_TILE_PARAMETERS, double tolerance, double budget) {
  const Chunk chunk = GPUPROJ_CHUNK;
  const Slot slot = GPUPROJ_SLOT;
  const Workspace<kWarp>& space = slot.space;
  transpose_in(slot, n, space.y,
               [&](int point, int j) { return chunk.tamed_y(point, j) * column_scales[j]; });
  transpose_in(slot, m, space.trial, [&](int point, int i) { return start_of(chunk, point, i); });
  load_bound(slot, n, chunk.lower, column_scales, space.lower);
  load_bound(slot, n, chunk.upper, column_scales, space.upper);
  load_bound(slot, m, chunk.row_lower, row_scales, space.row_lower);
  load_bound(slot, m, chunk.row_upper, row_scales, space.row_upper);
  for (int i = slot.first; i < m; i += slot.stride) space.multipliers[i] = space.activity[i] = 0;
  if (slot.first != 0) return;
  slot.verdict = slot.point < 0 ? kHandOff : kRejected;
  if (slot.point < 0) return;
  // A point that was only moved keeps its step and its record, and evaluates its iterate anew.
  if (progress[slot.point] == kNew) start_point(*slot.state, rules_for(tolerance, budget));
  slot.state->accepted = 0;
  progress[slot.point] = kLive;
}

extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    unload(GPUPROJ_CHUNK_PARAMETERS, GPUPROJ_TILE_PARAMETERS) {
  __shared__ Real square[kWarp][kWarp + 1];
  const Chunk chunk = GPUPROJ_CHUNK;
  const Slot slot = GPUPROJ_SLOT;
  const Strided<Real, kWarp> from = slot.is_live() ? slot.space.multipliers : slot.space.trial;
  for (int base = blockIdx.x * kWarp; base < m; base += gridDim.x * kWarp) {
    for (int k = slot.warp; k < kWarp && base + k < m; k += kMostWarps)
      square[slot.lane][k] = from[base + k];
    __syncthreads();
    for (int k = slot.warp; k < kWarp && base + slot.lane < m; k += kMostWarps) {
      if (slot.points[k] >= 0)
        chunk.scaled_multipliers_of(slot.points[k])[base + slot.lane] = square[k][slot.lane];
    }
    __syncthreads();
  }
}

extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    sum_segments(GPUPROJ_CHUNK_PARAMETERS, GPUPROJ_TILE_PARAMETERS, const int* structure,
                 const Real* values, int of_rows) {
  const Slot slot = GPUPROJ_SLOT;
  if (!slot.is_live()) return;
  Lines<Real>(structure, values)
      .sum_segments(slot.first, slot.stride, of_rows ? slot.space.x : slot.space.trial,
                    slot.space.partials);
}

extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    step_columns(GPUPROJ_CHUNK_PARAMETERS, GPUPROJ_TILE_PARAMETERS, const int* structure,
                 const Real* values, Real* block_totals) {
  const Slot slot = GPUPROJ_SLOT;
  TrialSums<Real> sums = no_trial_sums<Real>();
  if (slot.is_live())
    column_pass(Lines<Real>(structure, values), slot.space, slot.first, slot.stride, sums);
  store_totals(to_totals(sums, no_row_error(Real(0))), 0, block_totals);
}

// The block that ends last judges the tile's trials. It adds the blocks' totals in their order.
extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    step_rows(GPUPROJ_CHUNK_PARAMETERS, GPUPROJ_TILE_PARAMETERS, const int* structure,
              const Real* values, const Real* row_weights, Real* block_totals, int* tickets,
              int* live, double tolerance, double budget) {
  __shared__ bool is_last;
  const Slot slot = GPUPROJ_SLOT;
  const bool is_live = slot.is_live();
  TrialSums<Real> sums = no_trial_sums<Real>();
  RowError<Real> error =
      no_row_error(static_cast<Real>(is_live ? GPUPROJ_CHUNK.size_of(slot.point) : 0));
  if (is_live)
    row_pass(Lines<Real>(structure, values), row_weights, slot.space, slot.first, slot.stride,
             tolerance, sums, error);
  store_totals(to_totals(sums, error), 1, block_totals);
  __threadfence();
  __syncthreads();
  if (threadIdx.x == 0)
    is_last = atomicAdd(&tickets[blockIdx.y], 1) == static_cast<int>(gridDim.x) - 1;
  __syncthreads();
  if (!is_last) return;

  __threadfence();
  const volatile Real* const published = block_totals;
  Totals totals{};
  for (int block = slot.warp; block < static_cast<int>(gridDim.x); block += kMostWarps) {
#pragma unroll
    for (int k = 0; k < kTotals; ++k) {
      totals.merge(k, published[total_at(0, block, k)]);
      totals.merge(k, published[total_at(1, block, k)]);
    }
  }
  totals.reduce_over_warps();
  if (threadIdx.x == 0) tickets[blockIdx.y] = 0;
  if (slot.warp != 0 || !is_live) return;
  slot.verdict = judge_totals(*slot.state, totals, rules_for(tolerance, budget));
  ++steps[slot.point];
  if (slot.is_live()) return;
  progress[slot.point] = kLeft;
  atomicAdd(live, -1);
}

// The prox step needs the step size, which is known only once every block has added its rows.
extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    step_prox(GPUPROJ_CHUNK_PARAMETERS, GPUPROJ_TILE_PARAMETERS) {
  const Slot slot = GPUPROJ_SLOT;
  if (!slot.is_live()) return;
  prox_pass(m, slot.space, slot.first, slot.stride, slot.verdict == kAccepted,
            static_cast<Real>(slot.state->step));
}
