// The faces of answers, and the systems of kernels/cpu/faces/faces.h on them, with a block for each
// point.
#include "cuda/factor.cuh"
#include "cuda/given.cuh"
#include "cuda/matrix.cuh"
#include "shared/face_system.h"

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
        norms_(arena_.take(m_)),
        sizes_(arena_.take(problem.pattern.blocks)),
        own_(arena_.take(systems.entries.data ? problem.pattern.entries : 0)),
        matrix_(problem.pattern, systems.entries.data ? own_ : problem.values, arena_),
        factor_(matrix_, problem.schedule, arena_),
        system_(matrix_, problem.floor, arena_) {}

  // Returns whether it has settled the point.
  __device__ bool solve() const {
    if (sides_[m_] == kLost) return fill(0);
    if (!load()) return fill(not_a_number());
    const bool has_factor = problem_.schedule.levels > 0;
    if (has_factor) system_.factorize(factor_, kFaceShift);
    if (!(has_factor ? system_.refine(factor_) <= problem_.floor
                     : system_.iterate(problem_.most_steps)))
      return false;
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
    double *const move = system_.move, *const targets = system_.targets, faults = 0;
    matrix_.each(matrix_.blocks, [&](int k) { sizes_[k] = 1e-280; });
    matrix_.each(n_, [&](int j) {
      const bool is_free = sides_[m_ + j] == 0;
      system_.free[j] = is_free;
      move[j] = is_free ? force(j) : Vector(systems_.bound_move, blockIdx.x).or_zero(j) * root(j);
      matrix_.raise_to(column_size(j), magnitude(move[j]));
      faults += !is_finite(move[j]) || !is_finite(force(j));
    });
    matrix_.each(m_, [&](int i) {
      system_.active[i] = sides_[i] != 0;
      norms_[i] = systems_.entries.data ? load_own_row(i) : problem_.norms[i];
      targets[i] = sides_[i] ? Vector(systems_.row_move, blockIdx.x).or_zero(i) / norms_[i] : 0;
      matrix_.raise_to(row_size(i), magnitude(targets[i]));
      faults += !is_finite(targets[i]);
    });
    matrix_.add_up(faults);
    matrix_.each(n_, [&](int j) { move[j] /= column_size(j); });
    matrix_.each(m_, [&](int i) { targets[i] /= row_size(i); });
    return faults == 0;
  }

  __device__ void store() const {
    matrix_.each(m_, [&](int i) {
      write(systems_.row_force, place(m_, i), -(system_.multipliers[i] *= row_size(i)) / norms_[i]);
    });
    matrix_.each_column(system_.multipliers, [&](int j, Product<double> pull) {
      const double move = system_.move[j] * column_size(j);
      write(systems_.move, place(n_, j), move / root(j));
      write(systems_.bound_force, place(n_, j),
            system_.free[j] > 0 ? 0 : (force(j) - move + pull.sum) * root(j));
    });
  }

  const FaceProblem& problem_;
  const FaceSystems& systems_;
  const int m_, n_;
  const Side* const sides_;
  Arena arena_;
  double *const norms_, *const sizes_, *const own_;
  const BlockMatrix<const double*> matrix_;
  const BlockFactor factor_;
  const FaceSystem<double, BlockMatrix<const double*>> system_;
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
  for (int i = threadIdx.x; i < answer.m; i += blockDim.x) {
    const bool is_spent = answer.is_soft() && magnitude(answer.start[i]) >= answer.penalty[i];
    sides[i] = is_lost    ? kLost
               : is_spent ? 0
                          : row_side(answer.start[i], answer.row_lower[i], answer.row_upper[i]);
  }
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
