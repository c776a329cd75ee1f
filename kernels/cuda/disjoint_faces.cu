// The systems of kernels/cpu/faces/faces.h where no variable is in two rows, in closed form.
#include "cuda/face_point.cuh"

using namespace gpuproj;

namespace {

enum Fate : int { kSound, kNotFinite, kOpen, kNoAnswer };

// A share's moves, which start as the forces. `freedoms` has a free variable's entry of the matrix.
struct Moves {
  __device__ FacePoint face(int k) const { return {problem, systems, share.first + k}; }

  __device__ double entry(const FacePoint& face, int j) const {
    const int p = problem.column_entries[j];
    return p < 0                  ? 0
           : systems.weights.data ? problem.values[p] / face.own_root(j)
                                  : problem.values[p];
  }

  __device__ void load(int* fates) const {
    share.each(n, [&](int k, int j) {
      const FacePoint point = face(k);
      const double root = point.root(j), force = point.force(j, root);
      const Side side = sides[k * n + j] = point.sides[m + j];
      const double move = moves[k * n + j] = side ? point.held(j, root) : force;
      entries[k * n + j] = entry(point, j);
      const Fate fate = side == kLost                         ? kNoAnswer
                        : !point.is_usable(root)              ? kOpen
                        : is_finite(move) && is_finite(force) ? kSound
                                                              : kNotFinite;
      if (fate != kSound) atomicMax(&fates[k], fate);
    });
    share.each(m, [&](int k, int i) { multipliers[k * m + i] = 0; });
    __syncthreads();
  }

  // `lanes` threads share each row.
  __device__ void meet_rows(int lanes, int* fates) const {
    const Pattern& pattern = problem.pattern;
    const int lane = threadIdx.x % lanes, tasks = share.count * m;
    for (int base = 0; base < tasks; base += blockDim.x / lanes) {
      const int task = base + threadIdx.x / lanes, k = task / m, i = task % m;
      const bool is_held = task < tasks && face(k).sides[i];
      const auto each = [&](auto visit) {
        for (int p = pattern.row_starts[i] + lane; is_held && p < pattern.row_starts[i + 1];
             p += lanes)
          visit(k * n + pattern.entry_columns[p]);
      };
      double activity = 0, squares = 0;
      each([&](int v) {
        activity += entries[v] * moves[v];
        squares += sides[v] ? 0 : entries[v] * entries[v];
      });
      for (int reach = lanes / 2; reach > 0; reach /= 2) {
        activity += __shfl_down_sync(kWholeWarp, activity, reach);
        squares += __shfl_down_sync(kWholeWarp, squares, reach);
      }
      double step = 0;
      if (is_held && lane == 0) {
        const double target = face(k).read(systems.row_move, i) / problem.norms[i];
        if (!is_finite(target)) atomicMax(&fates[k], kNotFinite);
        multipliers[task] += step = squares > 0 ? (target - activity) / squares : 0;
      }
      step = __shfl_sync(kWholeWarp, step, threadIdx.x % kWarp - lane);
      each([&](int v) { moves[v] += sides[v] ? 0 : step * entries[v]; });
    }
    __syncthreads();
  }

  __device__ void store(const int* fates) const {
    const auto blank = [&](int k) {
      return fates[k] == kNoAnswer ? face(k).blank() : not_a_number();
    };
    share.each(n, [&](int k, int j) {
      if (fates[k] != kSound) return face(k).fill_column(j, blank(k), blank(k), blank(k));
      const int p = problem.column_entries[j], v = k * n + j;
      const double pull = p < 0 ? 0 : entries[v] * multipliers[k * m + problem.entry_rows[p]];
      face(k).write_column(j, !sides[v], moves[v], pull);
    });
    share.each(m, [&](int k, int i) {
      face(k).write_row(i, fates[k] ? blank(k) : -multipliers[k * m + i] / problem.norms[i]);
    });
    share.each(systems.is_open ? 1 : 0,
               [&](int k, int) { systems.is_open[share.first + k] = fates[k] == kOpen; });
  }

  const FaceProblem& problem;
  const FaceSystems& systems;
  const Share share;
  const int m, n;
  double *moves, *entries, *multipliers;
  Side* sides;
};

}  // namespace

// A point takes 2 n + m entries of the workspace, and a byte for each variable. A block takes up to
// a point for each thread.
GPUPROJ_KERNEL solve_disjoint_faces(FaceProblem problem, FaceSystems systems, int points_a_block,
                                    int lanes, int in_shared) {
  __shared__ int fates[kMostThreads];
  const Share share(systems.count, points_a_block);
  const int m = problem.pattern.m, n = problem.pattern.n;
  Arena workspace = workspace_of(systems.scratch, share.first, in_shared);
  const Moves moves{problem,
                    systems,
                    share,
                    m,
                    n,
                    workspace.take(share.count * n),
                    workspace.take(share.count * n),
                    workspace.take(share.count * m),
                    reinterpret_cast<Side*>(workspace.next)};
  fates[threadIdx.x] = kSound;
  __syncthreads();
  moves.load(fates);
  // Under weights, a second round takes out what cancelled in the first.
  for (int round = problem.roots || systems.weights.data ? 0 : 1; round < 2; ++round)
    moves.meet_rows(lanes, fates);
  moves.store(fates);
}
