// The faces of answers, and the systems of kernels/cpu/faces.h on them, with a block for each
// point. kernels/cpu/lanes/faces.h is its twin.
#include "cuda/factor.cuh"
#include "cuda/given.cuh"
#include "cuda/matrix.cuh"
#include "shared/face_rules.h"

using namespace gpuproj;

namespace {

class Face {
 public:
  __device__ Face(const FaceProblem& problem, const FaceSystems& systems)
      : problem_(problem),
        systems_(systems),
        m_(problem.pattern.m),
        n_(problem.pattern.n),
        sides_(systems.sides + static_cast<long long>(blockIdx.x) * (m_ + n_)),
        arena_{of(systems.scratch, blockIdx.x)},
        free_(arena_.take(n_)),
        move_(arena_.take(n_)),
        norms_(arena_.take(m_)),
        targets_(arena_.take(m_)),
        multipliers_(arena_.take(m_)),
        residual_(arena_.take(m_)),
        direction_(arena_.take(larger(m_, problem.schedule.nodes))),
        sizes_(arena_.take(problem.pattern.blocks)),
        own_(arena_.take(systems.entries.data ? problem.pattern.entries : 0)),
        matrix_(problem.pattern, systems.entries.data ? own_ : problem.values, arena_) {}

  // Returns whether it has settled the point.
  __device__ bool solve() {
    if (sides_[m_] == kLost) return fill(0);
    if (!load()) return fill(not_a_number());
    if (problem_.schedule.levels > 0) {
      refine();
    } else if (!iterate()) {
      return false;
    }
    store();
    return true;
  }

 private:
  __device__ double root(int j) const { return problem_.roots ? problem_.roots[j] : 1; }
  __device__ double force(int j) const {
    return Vector(systems_.force, blockIdx.x).or_zero(j) / root(j);
  }
  __device__ double& column_size(int j) const { return sizes_[problem_.pattern.column_blocks[j]]; }
  __device__ double& row_size(int i) const { return sizes_[problem_.pattern.row_blocks[i]]; }
  __device__ static long long place(int width, int k) {
    return static_cast<long long>(blockIdx.x) * width + k;
  }

  __device__ bool fill(double value) const {
    for (int j = threadIdx.x; j < n_; j += blockDim.x) {
      write(systems_.move, place(n_, j), value);
      write(systems_.bound_force, place(n_, j), value);
    }
    for (int i = threadIdx.x; i < m_; i += blockDim.x)
      write(systems_.row_force, place(m_, i), value);
    return true;
  }

  // Returns the norm that the row had.
  __device__ double load_own_row(int i) const {
    const Vector entries(systems_.entries, blockIdx.x);
    const int first = problem_.pattern.row_starts[i], end = problem_.pattern.row_starts[i + 1];
    double largest = 1e-300, squares = 0;
    for (int p = first; p < end; ++p)
      largest = larger(largest,
                       magnitude(own_[p] = entries[p] / root(problem_.pattern.entry_columns[p])));
    for (int p = first; p < end; ++p) squares += (own_[p] / largest) * (own_[p] / largest);
    const double norm = squares > 0 ? largest * square_root(squares) : 1;
    for (int p = first; p < end; ++p) own_[p] /= norm;
    return norm;
  }

  // Each block is brought to a size of 1, so that a huge one excuses no other. Returns whether the
  // right-hand side is finite.
  __device__ bool load() const {
    for (int k = threadIdx.x; k < problem_.pattern.blocks; k += blockDim.x) sizes_[k] = 1e-280;
    __syncthreads();
    Tally<double, 1, 1> faults{};
    for (int j = threadIdx.x; j < n_; j += blockDim.x) {
      free_[j] = sides_[m_ + j] == 0;
      move_[j] =
          free_[j] > 0 ? force(j) : Vector(systems_.bound_move, blockIdx.x).or_zero(j) * root(j);
      raise_to(column_size(j), magnitude(move_[j]));
      faults.merge(0, !is_finite(move_[j]) || !is_finite(force(j)));
    }
    for (int i = threadIdx.x; i < m_; i += blockDim.x) {
      norms_[i] = systems_.entries.data ? load_own_row(i) : problem_.norms[i];
      targets_[i] = sides_[i] ? Vector(systems_.row_move, blockIdx.x).or_zero(i) / norms_[i] : 0;
      multipliers_[i] = 0;
      raise_to(row_size(i), magnitude(targets_[i]));
      faults.merge(0, !is_finite(targets_[i]));
    }
    faults.share_over_block();
    for (int j = threadIdx.x; j < n_; j += blockDim.x) move_[j] /= column_size(j);
    for (int i = threadIdx.x; i < m_; i += blockDim.x) targets_[i] /= row_size(i);
    return faults.values[0] == 0;
  }

  __device__ void find_residual(double* residual) const {
    matrix_.each_row(move_, [&](int i, Product<double> activity) {
      residual[i] = sides_[i] ? targets_[i] - activity.sum : 0;
    });
  }

  __device__ void refine() {
    const BlockFactor factor(problem_.pattern, problem_.schedule, arena_);
    for (int i = threadIdx.x; i < m_; i += blockDim.x) residual_[i] = sides_[i] ? kFaceShift : kOut;
    factor.factorize(matrix_.entries, free_, residual_);
    double last_change = 1;
    for (int round = 0; round < kMostRefinements; ++round) {
      find_residual(direction_);
      factor.solve(direction_);
      for (int i = threadIdx.x; i < m_; i += blockDim.x)
        multipliers_[i] += direction_[i] = sides_[i] ? direction_[i] : 0;
      Tally<double, 2, 0> largest{};
      matrix_.each_column(direction_, [&](int j, Product<double> pull) {
        largest.merge(0, magnitude(free_[j] * pull.sum));
        largest.merge(1, magnitude(move_[j] += free_[j] * pull.sum));
      });
      largest.share_over_block();
      if (round > 0 && !needs_refinement(largest.values[0], last_change, largest.values[1])) return;
      last_change = largest.values[0];
    }
  }

  // Conjugate gradients. Returns whether they converged.
  __device__ bool iterate() {
    double* const pull = arena_.take(n_);
    find_residual(residual_);
    double last_energy = 0;
    for (int step = 0;; ++step) {
      Tally<double, 2, 1> size{};
      for (int i = threadIdx.x; i < m_; i += blockDim.x) {
        size.merge(0, residual_[i] * residual_[i]);
        size.merge(1, magnitude(residual_[i]));
      }
      size.share_over_block();
      const double energy = size.values[0];
      if (!(size.values[1] > kFaceResidual)) return is_finite(energy);
      if (step == problem_.most_steps) return false;
      for (int i = threadIdx.x; i < m_; i += blockDim.x)
        direction_[i] = residual_[i] + (step ? energy / last_energy * direction_[i] : 0);
      Tally<double, 1, 1> curvature{{1e-300}};
      matrix_.each_column(direction_, [&](int j, Product<double> product) {
        pull[j] = free_[j] * product.sum;
        curvature.merge(0, pull[j] * pull[j]);
      });
      curvature.share_over_block();
      const double length = energy / curvature.values[0];
      for (int j = threadIdx.x; j < n_; j += blockDim.x) move_[j] += length * pull[j];
      matrix_.each_row(pull, [&](int i, Product<double> response) {
        multipliers_[i] += length * direction_[i];
        if (sides_[i]) residual_[i] -= length * response.sum;
      });
      last_energy = energy;
    }
  }

  __device__ void store() const {
    for (int i = threadIdx.x; i < m_; i += blockDim.x)
      write(systems_.row_force, place(m_, i), -(multipliers_[i] *= row_size(i)) / norms_[i]);
    matrix_.each_column(multipliers_, [&](int j, Product<double> pull) {
      const double move = move_[j] * column_size(j);
      write(systems_.move, place(n_, j), move / root(j));
      write(systems_.bound_force, place(n_, j),
            free_[j] > 0 ? 0 : (force(j) - move + pull.sum) * root(j));
    });
  }

  const FaceProblem& problem_;
  const FaceSystems& systems_;
  const int m_, n_;
  const Side* const sides_;
  Arena arena_;
  double *free_, *move_, *norms_, *targets_, *multipliers_, *residual_, *direction_, *sizes_, *own_;
  const BlockMatrix<const double*> matrix_;
};

}  // namespace

// `all` brings x in the place of y, and the multipliers in that of the start.
GPUPROJ_KERNEL find_sides(Model model, Given all, signed char* all_sides) {
  const GivenPoint answer(model, all, blockIdx.x);
  Side* const sides = all_sides + static_cast<long long>(answer.point) * (answer.m + answer.n);
  Tally<double, 1, 1> faults{};
  for (int j = threadIdx.x; j < answer.n; j += blockDim.x) faults.merge(0, !is_finite(answer.y[j]));
  faults.share_over_block();
  const bool is_lost = faults.values[0] > 0;
  for (int i = threadIdx.x; i < answer.m; i += blockDim.x)
    sides[i] =
        is_lost ? kLost : row_side(answer.start[i], answer.row_lower[i], answer.row_upper[i]);
  for (int j = threadIdx.x; j < answer.n; j += blockDim.x) {
    sides[answer.m + j] = is_lost ? kLost
                                  : column_side(answer.y[j], answer.lower[j], answer.upper[j],
                                                side_rounding(all.y.is_single));
  }
}

GPUPROJ_KERNEL solve_faces(FaceProblem problem, FaceSystems systems) {
  const bool is_settled = Face(problem, systems).solve();
  if (threadIdx.x == 0) systems.is_open[blockIdx.x] = !is_settled;
}
