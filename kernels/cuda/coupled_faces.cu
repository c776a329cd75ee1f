// The systems of kernels/cpu/faces/faces.h on a connected table with no weights: see
// table_share.cuh. As in shared/face_system.h, every held row has a small shift, which refinement
// from zero removes. So dependent rows get the forces of least norm. A point that it leaves open
// goes on to faces.cu.
#include "cuda/face_point.cuh"
#include "cuda/table_share.cuh"
#include "shared/face_system.h"

using namespace gpuproj;

namespace {

// The tables' rows have unit norm.
class Face : TableShare {
 public:
  __device__ Face(const TableShare& share, const FaceProblem& problem, const FaceSystems& systems,
                  Arena shared)
      : TableShare(share),
        face_(problem, systems, point),
        stride_(3 * width + 2),
        stored_(of(systems.scratch, point)),
        row_multipliers_(stored_ + 2 * (1 + width + t.blocks * stride_) + first),
        hessians_(row_multipliers_ - first + t.height),
        multipliers_(shared.take(width)),
        values_(shared.take(width)),
        by_row_(shared.take(2 * t.rows_a_block)),
        moves_(take_tile(shared)),
        free_entries_(take_tile(shared)),
        factor_{shared.next, width} {}

  // Each returns whether the point is still open.

  __device__ bool start() const {
    BlockPasses::each(width, [&](int c) { multipliers_[c] = 0; });
    BlockPasses::each(rows, [&](int r) { row_multipliers_[r] = 0; });
    if (block == 0 && threadIdx.x == 0) face_.systems.is_open[point] = true;
    return face_.sides[face_.m] != kLost;
  }

  __device__ bool load(int round) const {
    BlockPasses::each(width, [&](int c) { multipliers_[c] = state_of(round)[1 + c]; });
    return state_of(round)[0] > 0;
  }

  __device__ void store(int round, bool is_open) const {
    if (block == 0) copied(multipliers_, width, state_of(round) + 1);
    if (block == 0 && threadIdx.x == 0) state_of(round)[0] = is_open;
  }

  // Judges the last sweep. Then it either writes that sweep's results, or refines.
  __device__ bool step(int round, bool has_factor) const {
    const double* const parts = parts_of(round);
    double excess = largest(parts + 3 * width, stride_),
           size = largest(parts + 3 * width + 1, stride_);
    BlockPasses::each(width, [&](int c) {
      const int i = t.coupling_rows[c];
      const double residual = face_.sides[i] ? target(i) - total(parts + c, stride_) : 0;
      excess = larger(excess, excess_of(residual, total(parts + width + c, stride_)));
      size = larger(size, magnitude(target(i)));
      values_[c] = residual - total(parts + 2 * width + c, stride_);
    });
    BlockPasses::take_largest(excess, size);
    if (excess <= face_.problem.floor * size && is_finite(size)) return write_results(), false;
    if (!has_factor) {
      BlockPasses::each(triangle(width),
                        [&](int k) { factor_.entries[k] = total(hessians_ + k, triangle(width)); });
      factor_.factorize([&](int c) { return face_.sides[t.coupling_rows[c]] ? kFaceShift : kOut; });
    }
    factor_.solve(values_, [&](int c, double change) {
      if (face_.sides[t.coupling_rows[c]]) multipliers_[c] += change;
    });
    return true;
  }

  // Brings the rows' multipliers up to date, unless this is the first round. Then it leaves its
  // part of the residuals.
  __device__ void sweep(int round) const {
    double size = 0, excess = 0, diagonal = 0, faults = 0;
    each_cell([&](int r, int cell, int place) {
      const double start = start_of(place), free = is_free(place);
      free_entries_[cell] = free * t.row_entries[place];
      moves_[cell] = start + free * pull(r, place);
      size = larger(size, magnitude(start)), faults += 0 * force(t.variables[place]);
      diagonal += free * t.column_entries[place] * t.column_entries[place];
    });
    BlockPasses::each(rows, [&](int r) {
      refine_row(r, round > 0, excess);
      size = larger(size, magnitude(target(t.table_rows[first + r])));
    });
    double activity = 0, terms = 0, eliminated = 0;
    each_cell([&](int r, int cell, int place) {
      const double b = t.column_entries[place], shared = free_entries_[cell] * b;
      activity += b * moves_[cell], terms += magnitude(b) * magnitude(moves_[cell]);
      eliminated += shared * by_row_[2 * r];
      free_entries_[cell] = shared * by_row_[2 * r + 1];
    });
    double* const parts = parts_of(round) + block * stride_;
    add_by_column(activity, [&](int c, double sum) { parts[c] = sum; });
    add_by_column(terms, [&](int c, double sum) { parts[width + c] = sum; });
    add_by_column(eliminated, [&](int c, double sum) { parts[2 * width + c] = sum; });
    if (faults != 0) excess = infinity();
    BlockPasses::take_largest(excess, size);
    if (threadIdx.x == 0) parts[3 * width] = excess, parts[3 * width + 1] = size;
    if (round == 0) {
      add_by_column(diagonal, [&](int c, double sum) { values_[c] = sum; });
      write_hessian(free_entries_, values_, hessians_ + block * triangle(width));
    }
    __syncthreads();
  }

 private:
  // Two of each take turns.
  __device__ double* state_of(int round) const {
    return stored_ + round % 2 * (1 + width + t.blocks * stride_);
  }
  __device__ double* parts_of(int round) const { return state_of(round) + 1 + width; }

  __device__ bool is_free(int place) const {
    return t.variables[place] >= 0 && face_.sides[face_.m + t.variables[place]] == 0;
  }

  __device__ double force(int j) const {
    return j < 0 ? 0 : face_.read(face_.systems.force, j) + face_.read(face_.systems.y_move, j);
  }

  __device__ double start_of(int place) const {
    const int j = t.variables[place];
    return j < 0 || is_free(place) ? force(j) : face_.read(face_.systems.bound_move, j);
  }

  __device__ double pull(int r, int place) const {
    return t.row_entries[place] * row_multipliers_[r] +
           t.column_entries[place] * multipliers_[column];
  }

  __device__ double target(int i) const {
    const bool moves = face_.sides[i] && face_.systems.row_move.data;
    return moves ? face_.read(face_.systems.row_move, i) / face_.problem.norms[i] : 0;
  }

  // Leaves the row's next change, and the inverse root of its pivot.
  __device__ void refine_row(int r, bool moves, double& excess) const {
    const int i = t.table_rows[first + r];
    const double *const a = t.row_entries + (first + r) * width, *const free =
                                                                     free_entries_ + r * pitch;
    double *const move = moves_ + r * pitch, pivot = kFaceShift, activity = 0, terms = 0;
    by_row_[2 * r] = by_row_[2 * r + 1] = 0;
    if (!face_.sides[i]) return;
#pragma unroll 4
    for (int c = 0; c < width; ++c) activity += a[c] * move[c], pivot += free[c] * free[c];
    const double inverse = 1 / pivot, change = moves ? (target(i) - activity) * inverse : 0;
    row_multipliers_[r] += change, activity = 0;
#pragma unroll 4
    for (int c = 0; c < width; ++c) {
      const double moved = move[c] += change * free[c];
      activity += a[c] * moved, terms += magnitude(a[c]) * magnitude(moved);
    }
    excess = larger(excess, excess_of(target(i) - activity, terms));
    by_row_[2 * r] = (target(i) - activity) * inverse;
    by_row_[2 * r + 1] = moves ? 0 : square_root(inverse);
  }

  __device__ void write_results() const {
    each_cell([&](int r, int, int place) {
      const int j = t.variables[place];
      const double pulled = pull(r, place), move = start_of(place) + is_free(place) * pulled;
      if (j >= 0) face_.fill_column(j, move, move, is_free(place) ? 0 : force(j) - move + pulled);
    });
    const auto write_row = [&](int i, double multiplier) {
      face_.write_row(i, -multiplier / face_.problem.norms[i]);
    };
    BlockPasses::each(rows,
                      [&](int r) { write_row(t.table_rows[first + r], row_multipliers_[r]); });
    if (block != 0) return;
    BlockPasses::each(width, [&](int c) { write_row(t.coupling_rows[c], multipliers_[c]); });
    if (threadIdx.x == 0) face_.systems.is_open[point] = false;
  }

  const FacePoint face_;
  const int stride_;  // of a block's three sums for each column, its excess and its size
  double *const stored_, *const row_multipliers_, *const hessians_;
  double *const multipliers_, *const values_, *const by_row_, *const moves_, *const free_entries_;
  const PackedFactor<double> factor_;
};

}  // namespace

// It takes the rounds from `first` up to `end`: all of them, or one if a point has several blocks.
GPUPROJ_KERNEL solve_coupled_faces(Coupling tables, FaceProblem problem, FaceSystems systems,
                                   int first, int end) {
  Arena shared{shared_memory()};
  const TableShare share(tables, shared);
  const Face face(share, problem, systems, shared);
  bool is_open = first ? face.load(first - 1) : face.start();
  for (int round = first; round < end && is_open; ++round) {
    if (round) is_open = face.step(round - 1, round > larger(first, 1));
    if (is_open) face.sweep(round);
  }
  if (tables.blocks > 1) face.store(first, is_open);
}
