// The systems of kernels/cpu/faces/faces.h, with a block for each point.
#include "cuda/dense_face.cuh"
#include "cuda/eliminated_face.cuh"
#include "cuda/face_point.cuh"
#include "cuda/factor.cuh"
#include "cuda/given.cuh"
#include "shared/face_system.h"

using namespace gpuproj;

namespace {

constexpr double kPlainSpread = 1e3;  // as in gpuproj/_derivatives/faces.py

using Matrix = BlockMatrix<const double*>;

// Writes the norms of the call's own rows, and after them those rows over their norms.
__device__ const double* scale_rows(const FacePoint& face, double* norms) {
  const Pattern& pattern = face.problem.pattern;
  const bool has_entries = face.systems.entries.data;
  double* const own = norms + face.m;
  Matrix::each(pattern.entries, [&](int p) {
    const int j = pattern.entry_columns[p];
    own[p] = has_entries ? face.read(face.systems.entries, p) / face.root(j)
                         : face.problem.values[p] / face.own_root(j);
  });
  Matrix::each(face.m, [&](int i) {
    const double norm = norm_of_row(pattern, own, i);
    for (int p = pattern.row_starts[i]; p < pattern.row_starts[i + 1]; ++p) own[p] /= norm;
    norms[i] = has_entries ? norm : norm * face.problem.norms[i];
  });
  return norms;
}

// What a residual may have beyond rounding. It is NaN where the point's weights are for the CPU.
__device__ double floor_of(const FacePoint& face) {
  if (!face.systems.weights.data) return face.problem.floor;
  double largest = 0, inverse = 0, faults = 0;
  Matrix::each(face.n, [&](int j) {
    const double root = face.root(j);
    largest = larger(largest, root), inverse = larger(inverse, 1 / root);
    faults = larger<double>(faults, !face.is_usable(root));
  });
  Matrix::take_largest(largest, inverse, faults);
  const double spread = largest * inverse;
  return faults ? not_a_number()
                : face.problem.floor * smaller(1.0, kPlainSpread / spread / spread);
}

class Face : FacePoint {
 public:
  __device__ Face(const FacePoint& face, Arena workspace)
      : FacePoint(face),
        workspace_(workspace),
        floor_(floor_of(face)),
        own_rows_(own_rows()),
        norms_(own_rows_ ? own_rows_ : problem.norms),
        sizes_(workspace_.take(problem.pattern.blocks)),
        matrix_(problem.pattern, own_rows_ ? own_rows_ + m : problem.values, workspace_),
        system_(matrix_, floor_, workspace_) {}

  // Each returns whether it has settled the point.

  template <bool kIsDense>
  __device__ bool solve() const {
    if (sides[m] == kLost) return fill(blank()), true;
    const bool is_usable = floor_ == floor_;
    if (!is_usable || !load()) return fill(not_a_number()), is_usable;
    if (!(kIsDense ? solve_dense() : solve_sparse())) return fill(not_a_number()), false;
    store();
    return true;
  }

  __device__ bool solve_eliminated(const Elimination& tables) const {
    if (sides[m] == kLost || !load()) return false;
    EliminatedFace factor(tables, matrix_, {shared_memory()}, rest());
    const bool needs_forces = systems.row_force.data || systems.bound_force.data;
    if (!factor.hold(system_.free, system_.active, needs_forces)) return false;
    return system_.refine(factor) <= floor_ && (store(), true);
  }

 private:
  // What `system_` leaves of the workspace.
  __device__ Arena rest() const {
    return {workspace_.next + 3 * n + 4 * m + larger(problem.schedule.nodes, m)};
  }

  // Slight weights leave eigenvalues near the usual shift, so they get a second turn.
  template <class Factor>
  __device__ bool refine(Factor& factor) const {
    constexpr double kLeastShift = 1e-14;
#pragma unroll 1
    for (double shift = kFaceShift;; shift = kLeastShift) {
      system_.factorize(factor, shift);
      const bool is_solved = system_.refine(factor) <= floor_, is_last = shift == kLeastShift;
      if (is_solved && is_last) system_.shorten_multipliers(factor, shift);
      if (is_solved || is_last || !(problem.roots || systems.weights.data)) return is_solved;
      load();
    }
  }

  __device__ bool solve_dense() const {
    DenseFace factor(matrix_, rest());
    return refine(factor);
  }

  __device__ bool solve_sparse() const {
    if (!problem.schedule.levels) return system_.iterate(problem.most_steps);
    Arena memory = rest();
    const BlockFactor factor(matrix_, problem.schedule, memory);
    return refine(factor);
  }

  __device__ const double* own_rows() {
    if (systems.shared_rows || !(systems.entries.data || systems.weights.data))
      return systems.shared_rows;
    return scale_rows(*this, workspace_.take(m + problem.pattern.entries));
  }

  __device__ double& column_size(int j) const { return sizes_[problem.pattern.column_blocks[j]]; }
  __device__ double& row_size(int i) const { return sizes_[problem.pattern.row_blocks[i]]; }

  __device__ void fill(double value) const {
    matrix_.each(n, [&](int j) { fill_column(j, value, value, value); });
    matrix_.each(m, [&](int i) { write_row(i, value); });
  }

  // Each block is brought to a size of 1, so that a huge one excuses no other. Returns whether the
  // right-hand side is finite.
  __device__ bool load() const {
    double *const move = system_.move, *const targets = system_.targets, faults = 0;
    matrix_.each(matrix_.blocks, [&](int k) { sizes_[k] = 1e-280; });
    matrix_.each(n, [&](int j) {
      const bool is_free = sides[m + j] == 0;
      const double scale = root(j), given = force(j, scale);
      system_.free[j] = is_free;
      move[j] = is_free ? given : held(j, scale);
      matrix_.raise_to(column_size(j), magnitude(move[j]));
      faults += !is_finite(move[j]) || !is_finite(given);
    });
    matrix_.each(m, [&](int i) {
      const bool is_held = sides[i] != 0;
      system_.active[i] = is_held;
      targets[i] = is_held ? read(systems.row_move, i) / norms_[i] : 0;
      matrix_.raise_to(row_size(i), magnitude(targets[i]));
      faults += !is_finite(targets[i]);
    });
    matrix_.add_up(faults);
    matrix_.each(n, [&](int j) { move[j] /= column_size(j); });
    matrix_.each(m, [&](int i) { targets[i] /= row_size(i); });
    return faults == 0;
  }

  __device__ void store() const {
    matrix_.each(
        m, [&](int i) { write_row(i, -(system_.multipliers[i] *= row_size(i)) / norms_[i]); });
    matrix_.each_column(system_.multipliers, [&](int j, Product<double> pull) {
      write_column(j, system_.free[j] > 0, system_.move[j] * column_size(j), pull.sum);
    });
  }

  Arena workspace_;
  const double floor_;
  const double *const own_rows_, *const norms_;
  double* const sizes_;
  const Matrix matrix_;
  const FaceSystem<double, Matrix> system_;
};

// A point that it leaves open gets NaN.
template <bool kIsDense>
__device__ void settle(const FaceProblem& problem, const FaceSystems& systems, bool in_shared) {
  const int point = blockIdx.x;
  __syncthreads();  // all have seen whether it is open
  const Face face({problem, systems, point}, workspace_of(systems.scratch, point, in_shared));
  const bool is_settled = face.solve<kIsDense>();
  if (threadIdx.x == 0) systems.is_open[point] = !is_settled;
}

}  // namespace

// One block, where the points share the call's matrix and its weights.
GPUPROJ_KERNEL scale_shared_rows(FaceProblem problem, FaceSystems systems) {
  scale_rows({problem, systems, 0}, systems.shared_rows);
}

// It only marks the points that it leaves open.
GPUPROJ_KERNEL solve_eliminated_faces(FaceProblem problem, FaceSystems systems,
                                      Elimination tables) {
  const int point = blockIdx.x;
  const Face face({problem, systems, point}, {of(systems.scratch, point)});
  const bool is_settled = face.solve_eliminated(tables);
  if (threadIdx.x == 0) systems.is_open[point] = !is_settled;
}

// If one of these `follows` another kernel, it takes only what is open.

GPUPROJ_KERNEL solve_faces(GPUPROJ_IN_PLACE FaceProblem problem,
                           GPUPROJ_IN_PLACE FaceSystems systems, int in_shared, int follows) {
  if (!follows || systems.is_open[blockIdx.x]) settle<false>(problem, systems, in_shared);
}

GPUPROJ_KERNEL solve_dense_faces(FaceProblem problem, FaceSystems systems, int in_shared,
                                 int follows) {
  if (!follows || systems.is_open[blockIdx.x]) settle<true>(problem, systems, in_shared);
}
