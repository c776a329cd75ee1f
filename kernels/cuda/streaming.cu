// SpaRSA for large polyhedra, out of global memory, with a launch for each pass.
//
// The working set is in tiles of 32 points, batch-minor: a warp takes one line for all the points
// of a tile, so its accesses are coalesced and its branches uniform. blockIdx.y is the tile, and
// the blocks along x share its lines. No block reads what another writes in the same launch. A
// point that has left costs no traffic, and the host packs the live ones into fewer tiles now and
// then, by `unload`, `list_live` and `load`.
#include "cuda/sparsa_passes.cuh"

using namespace gpuproj;

namespace {

struct Slot {
  __device__ Slot(const Points& chunk, const Tiles& tiles)
      : lane(threadIdx.x % kWarp),
        warp(threadIdx.x / kWarp),
        first(blockIdx.x * kMostWarps + warp),
        stride(gridDim.x * kMostWarps),
        points(tiles.slot_points + blockIdx.y * kWarp),
        point(points[lane]),
        verdict(tiles.verdicts[blockIdx.y * kWarp + lane]),
        space(chunk,
              static_cast<Real*>(tiles.memory) + blockIdx.y * kWarp * tiles.point_entries + lane) {}

  __device__ bool is_live() const { return goes_on(verdict); }

  const int lane, warp, first, stride;
  const int* const points;  // of the tile; -1 in an empty slot
  const int point;
  int& verdict;
  const Workspace<kWarp> space;
};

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

// What the points share stays where it is.
__device__ void load_own(const Slot& slot, int count, const Vectors& from, Real* to) {
  if (from.stride)
    transpose_in(slot, count, {to}, [&](int point, int k) { return of(from, point)[k]; });
}

// Where a block keeps entry k of its totals for the lane's point. `pass` is 0 or 1.
__device__ Real& total_at(const Tiles& tiles, int pass, int block, int k) {
  const long long place = (2LL * blockIdx.y + pass) * tiles.blocks + block;
  return static_cast<Real*>(tiles.totals)[(place * kTotals + k) * kWarp + threadIdx.x % kWarp];
}

__device__ void store_totals(Totals totals, int pass, const Tiles& tiles) {
  totals.reduce_over_warps();
  if (threadIdx.x >= kWarp) return;
#pragma unroll
  for (int k = 0; k < kTotals; ++k) total_at(tiles, pass, blockIdx.x, k) = totals.values[k];
}

}  // namespace

// One block. Lists in order the points that have not left this phase, and pads the list with -1.
GPUPROJ_KERNEL list_live(Points points, Tiles tiles, int is_new_phase) {
  __shared__ int found[kMostThreads];
  const int share = (points.count + kMostThreads - 1) / kMostThreads, thread = threadIdx.x;
  const int first = thread * share, end = smaller(first + share, points.count);
  int own = 0;
  for (int point = first; point < end; ++point) {
    if (is_new_phase && points.progress[point] < kInvalid) points.progress[point] = kNew;
    own += points.progress[point] < kLeft;
  }
  found[thread] = own;
  __syncthreads();
  int place = 0, total = 0;
  for (int other = 0; other < kMostThreads; ++other) {
    place += other < thread ? found[other] : 0;
    total += found[other];
  }
  for (int point = first; point < end; ++point) {
    if (points.progress[point] < kLeft) tiles.slot_points[place++] = point;
  }
  for (int slot = total + thread; slot < tiles.slots; slot += kMostThreads)
    tiles.slot_points[slot] = -1;
}

GPUPROJ_KERNEL load(Sparsa sparsa, Points points, Tiles tiles) {
  const Slot slot(points, tiles);
  const Workspace<kWarp>& space = slot.space;
  load_own(slot, points.n, points.y, space.y.data);
  load_own(slot, points.n, points.lower, space.lower.data);
  load_own(slot, points.n, points.upper, space.upper.data);
  load_own(slot, points.m, points.row_lower, space.row_lower.data);
  load_own(slot, points.m, points.row_upper, space.row_upper.data);
  load_own(slot, points.m, points.penalty, space.penalty.data);
  transpose_in(slot, points.m, space.trial,
               [&](int point, int i) { return start_of(points, point, i); });
  for (int i = slot.first; i < points.m; i += slot.stride)
    space.multipliers[i] = space.activity[i] = 0;
  if (slot.first != 0) return;
  slot.verdict = slot.point < 0 ? kHandOff : kRejected;
  if (slot.point < 0) return;
  if (points.progress[slot.point] == kNew)
    start_point(state_of(points, slot.point), rules_for(sparsa));
  resume(state_of(points, slot.point));
  points.progress[slot.point] = kLive;
}

GPUPROJ_KERNEL unload(Sparsa, Points points, Tiles tiles) {
  __shared__ Real square[kWarp][kWarp + 1];
  const Slot slot(points, tiles);
  const Strided<Real, kWarp> from = slot.is_live() ? slot.space.multipliers : slot.space.trial;
  for (int base = blockIdx.x * kWarp; base < points.m; base += gridDim.x * kWarp) {
    for (int k = slot.warp; k < kWarp && base + k < points.m; k += kMostWarps)
      square[slot.lane][k] = from[base + k];
    __syncthreads();
    for (int k = slot.warp; k < kWarp && base + slot.lane < points.m; k += kMostWarps) {
      if (slot.points[k] >= 0)
        of(points.multipliers, slot.points[k])[base + slot.lane] = square[k][slot.lane];
    }
    __syncthreads();
  }
}

GPUPROJ_KERNEL sum_column_segments(Sparsa sparsa, Points points, Tiles tiles) {
  const Slot slot(points, tiles);
  if (slot.is_live())
    columns_of(sparsa).sum_segments(slot.first, slot.stride, slot.space.trial, slot.space.partials);
}

GPUPROJ_KERNEL step_columns(Sparsa sparsa, Points points, Tiles tiles) {
  const Slot slot(points, tiles);
  TrialSums<Real> sums = no_trial_sums<Real>();
  if (slot.is_live()) column_pass(columns_of(sparsa), slot.space, slot.first, slot.stride, sums);
  store_totals(to_totals(sums, no_row_error(Real(0))), 0, tiles);
}

GPUPROJ_KERNEL sum_row_segments(Sparsa sparsa, Points points, Tiles tiles) {
  const Slot slot(points, tiles);
  if (slot.is_live())
    rows_of(sparsa).sum_segments(slot.first, slot.stride, slot.space.x, slot.space.partials);
}

GPUPROJ_KERNEL step_rows(Sparsa sparsa, Points points, Tiles tiles) {
  const Slot slot(points, tiles);
  TrialSums<Real> sums = no_trial_sums<Real>();
  RowError<Real> error =
      no_row_error(static_cast<Real>(slot.is_live() ? of(points.sizes, slot.point)[kOfY] : 0));
  if (slot.is_live()) row_pass(sparsa, slot.space, slot.first, slot.stride, sums, error);
  store_totals(to_totals(sums, error), 1, tiles);
}

// One block for each tile. It adds the blocks' totals in their order.
GPUPROJ_KERNEL step_judge(Sparsa sparsa, Points points, Tiles tiles) {
  const Slot slot(points, tiles);
  Totals totals{};
  for (int block = slot.warp; block < tiles.blocks; block += kMostWarps) {
#pragma unroll
    for (int k = 0; k < kTotals; ++k) {
      totals.merge(k, total_at(tiles, 0, block, k));
      totals.merge(k, total_at(tiles, 1, block, k));
    }
  }
  totals.reduce_over_warps();
  if (slot.warp != 0 || !slot.is_live()) return;
  slot.verdict = judge_totals(state_of(points, slot.point), totals, rules_for(sparsa));
  ++report_of(points.reports, slot.point).sparsa_steps;
  if (!slot.is_live()) points.progress[slot.point] = kLeft;
}

GPUPROJ_KERNEL step_prox(Sparsa, Points points, Tiles tiles) {
  const Slot slot(points, tiles);
  if (!slot.is_live()) return;
  prox_pass(points.m, slot.space, slot.first, slot.stride, slot.verdict == kAccepted,
            static_cast<Real>(state_of(points, slot.point).step));
}
