// The first stage where the equalities leave few dimensions, with a block for each point: Newton's
// method in their null space. It finds only multipliers, which the second stage judges.
#include "cuda/elimination.cuh"
#include "cuda/workspace.cuh"
#include "shared/face_system.h"
#include "shared/newton.h"
#include "shared/sparsa_step.h"

using namespace gpuproj;

namespace {

constexpr int kMostSteps = 40;
constexpr double kLeastShift = 1e-13;
// Errors, over the size of the point: rounding, and one at which steps that gain nothing end.
constexpr double kExact = 1e-14, kClose = 1e-10;
// On an empty set the error stays above the first, while the forces outgrow the gaps by the second.
constexpr double kFar = 1e-3, kRunaway = 1e4;

using Matrix = Eliminated::Matrix;

struct Constant {
  __device__ double operator[](int) const { return value; }

  double value;
};

// The `Point`, the `Algebra` and the `Factor` of shared/algebra.h for the move within the null
// space. It starts at the nearest point that meets the equalities, and has no bounds.
class NullSpace : public BlockPasses {
 public:
  __device__ NullSpace(const Elimination& tables, double extent, Arena& shared, Arena& scratch)
      : m(tables.constraints),
        n(tables.dimensions),
        size(extent),
        row_lower(scratch.take(m)),
        row_upper(scratch.take(m)),
        forces(scratch.take(m)),
        gram(tables, shared, scratch),
        t_(tables),
        listed_(shared.take(tables.capacity)) {}

  __device__ static bool is_soft() { return false; }
  __device__ static double to_given(int) { return 1; }
  __device__ static double to_unit(int) { return 1; }

  template <class Visit>
  __device__ void each_row(const double* move, Visit visit) const {
    each(m, [&](int c) {
      visit(c, Product<double>{gram.count() ? along(t_.normals_by_column + c, move) : 0, 0});
    });
  }

  // Only the factor's members have forces.
  template <class Visit>
  __device__ void each_column(const double* by_constraint, Visit visit) const {
    each(gram.count(), [&](int k) { listed_[k] = by_constraint[gram.member(k)]; });
    each(n, [&](int j) {
      double sum = 0;
#pragma unroll 4
      for (int k = 0; k < gram.count(); ++k) sum += listed_[k] * t_.normals[gram.member(k) * n + j];
      visit(j, Product<double>{sum, 0});
    });
  }

  // Where there is no room for all, those that already have a force come first.
  __device__ void factorize(const double*, const double* diagonal) {
    gram.clear();
    gram.append([&](int c) { return forces[c] != 0; });
    gram.append([&](int c) { return forces[c] == 0 && diagonal[c] < kOut; });
    if (gram.count()) gram.factorize(diagonal[gram.member(0)]);
  }

  __device__ void solve(double* values) const { gram.solve(values); }

  const int m, n;
  const double size;
  const Constant y{0}, lower{-infinity()}, upper{infinity()}, penalty{infinity()};
  double *const row_lower, *const row_upper, *const forces;
  GramFactor gram;

 private:
  __device__ double along(const double* normal, const double* move) const {
    double even = 0, odd = 0;
    int j = 0;
#pragma unroll 4
    for (; j + 1 < n; j += 2)
      even += normal[j * m] * move[j], odd += normal[j * m + m] * move[j + 1];
    return even + (j < n ? odd + normal[j * m] * move[j] : odd);
  }

  const Elimination& t_;
  double* const listed_;
};

// Returns its steps, or the complement of those if it has failed.
__device__ int find_forces(NullSpace& space, double* move, Arena scratch) {
  const Newton<double, NullSpace, NullSpace, NullSpace> newton(space, space, space, move,
                                                               space.forces, scratch);
  Damping<double> damping{0.1, kLeastShift, 0};
  newton.start(true);
  double earlier = infinity();
  for (int steps = 0;; ++steps) {
    const RowError<double> rows = newton.evaluate(0);
    const double error = relative_error(rows);
    if (error <= kExact || (error <= kClose && error > 0.5 * earlier)) return steps;
    const bool seems_empty = error > kFar && rows.force > kRunaway * error * space.size;
    if (steps == kMostSteps || seems_empty || !is_finite(error)) return ~steps;
    newton.take_step(damping, earlier = error, 1);
  }
}

// One point of the reduced problem, on its way into the null space and back.
class Projection {
 public:
  __device__ Projection(const Eliminated& problem, const Points& points, Arena& scratch)
      : p_(problem),
        t_(problem.tables),
        y_(of(points.y, blockIdx.x)),
        row_lower_(of(points.row_lower, blockIdx.x)),
        row_upper_(of(points.row_upper, blockIdx.x)),
        lower_(of(points.lower, blockIdx.x)),
        upper_(of(points.upper, blockIdx.x)),
        multipliers_(of(points.multipliers, blockIdx.x)),
        first_multipliers_(scratch.take(p_.equalities.m)),
        system_(p_.equalities, 1e-16 * of(points.sizes, blockIdx.x)[kOfBoth],
                {scratch.take(3 * p_.matrix.n + 5 * p_.equalities.m)}) {}

  // Returns false if the point's own bounds have opened an equality.
  __device__ bool meet_equalities() const {
    double faults = 0;
    BlockPasses::each(p_.equalities.m, [&](int e) {
      const int i = t_.equality_rows[e];
      system_.active[e] = 1, system_.targets[e] = row_lower_[i];
      faults += row_lower_[i] != row_upper_[i];
    });
    BlockPasses::each(p_.matrix.n, [&](int j) { system_.free[j] = 1, system_.move[j] = y_[j]; });
    BlockPasses::add_up(faults);
    if (faults > 0) return false;
    system_.refine(p_.factor);
    BlockPasses::each(p_.equalities.m,
                      [&](int e) { first_multipliers_[e] = system_.multipliers[e]; });
    return true;
  }

  __device__ void place_constraints(NullSpace& space, bool is_warm) const {
    const auto place = [&](int c, double least, double most, double value, double force) {
      const double inverse = 1 / t_.norms[c];
      space.row_lower[c] = (least - value) * inverse, space.row_upper[c] = (most - value) * inverse;
      space.forces[c] = is_warm ? admissible(force, least, most) * t_.norms[c] : 0;
    };
    p_.each_constraint(
        system_.move,
        [&](int c, int i, double value) {
          place(c, row_lower_[i], row_upper_[i], value, multipliers_[i]);
        },
        [&](int c, int j, double value) {
          const double start = is_warm ? y_[j] + p_.matrix.column_times(j, multipliers_) : 0;
          place(c, lower_[j], upper_[j], value, clip(start, lower_[j], upper_[j]) - start);
        });
    if (!is_warm || space.gram.append([&](int c) { return space.forces[c] != 0; })) return;
    space.gram.clear();
    BlockPasses::each(space.m, [&](int c) { space.forces[c] = 0; });
  }

  // The equalities take up the part of the forces that is not in their null space.
  __device__ void write_multipliers(const double* forces) const {
    p_.each_pull(forces, [&](int j, double pull) { system_.move[j] += pull; });
    system_.refine(p_.factor);
    BlockPasses::each(p_.matrix.m, [&](int i) { multipliers_[i] = p_.row_force(forces, i); });
    BlockPasses::each(p_.equalities.m, [&](int e) {
      multipliers_[t_.equality_rows[e]] = first_multipliers_[e] + system_.multipliers[e];
    });
  }

 private:
  const Eliminated& p_;
  const Elimination& t_;
  const double *const y_, *const row_lower_, *const row_upper_, *const lower_, *const upper_;
  double *const multipliers_, *const first_multipliers_;
  const FaceSystem<double, ArrangedMatrix> system_;
};

}  // namespace

// A point that it cannot solve keeps its start.
GPUPROJ_KERNEL solve_eliminated(Elimination tables, Pattern pattern, Points points, int is_warm) {
  if (points.progress[blockIdx.x] != kNew) return;
  Arena shared{shared_memory()}, scratch{of(points.scratch, blockIdx.x)};
  const Matrix matrix(pattern, points.entries.data, scratch);
  const Eliminated problem(tables, matrix, scratch);
  NullSpace space(tables, of(points.sizes, blockIdx.x)[kOfBoth], shared, scratch);
  const Projection projection(problem, points, scratch);
  if (!projection.meet_equalities()) return;
  projection.place_constraints(space, is_warm);
  const int steps = find_forces(space, shared.take(tables.dimensions), scratch);
  if (steps >= 0) projection.write_multipliers(space.forces);
  if (threadIdx.x == 0) report_of(points.reports, blockIdx.x).steps += steps < 0 ? ~steps : steps;
}
