// The second stage, with a block for each point: Newton's method where the point is near its
// answer, and otherwise the interior point method first.
#include "cuda/interior.cuh"
#include "cuda/ray.cuh"
#include "cuda/reduced.cuh"
#include "shared/newton.h"
#include "shared/sparsa_step.h"

using namespace gpuproj;

namespace {

constexpr int kOpeningSteps = 8, kInteriorSteps = 80, kPolishSteps = 16, kAttempts = 2;
constexpr double kNear = 1e-3;  // an error from which Newton's method gets the first try
constexpr double kFirstDoubt = 3e-7, kSecondDoubt = 1e-10;
constexpr double kInteriorShift = 1e-12;  // with less, rounding shortens steps on a singular face

constexpr double kReducedLeak = 1e-12;  // which leaves the caller's scales some room

// It is the same in every thread, and waits in `Points::states` between launches.
struct State {
  int is_interior, steps_left, attempts, is_empty;
  Damping<double> damping;
  InteriorState<double> interior;
  Watch watch;
};
static_assert(sizeof(State) <= kStateDoubles * sizeof(double), "the state must fit");

using Matrix = BlockMatrix<const double*>;
using Variables = BlockVariables<ReducedPoint, Matrix>;

// One method at a time has the point's working memory to itself.
class Methods {
 public:
  __device__ explicit Methods(const ReducedPoint& point) : p_(point) {}

  __device__ Newton<double, Matrix, const BlockFactor, ReducedPoint> newton() const {
    return {p_.matrix, p_.factor, p_, p_.x, p_.multipliers, p_.rest};
  }

  __device__ void start_newton(State& state, int steps, double damping) const {
    state.is_interior = false;
    state.steps_left = steps;
    state.damping = {damping, 10 * p_.problem.shift, 0};
    p_.matrix.each(p_.m, [&](int i) {
      p_.multipliers[i] =
          within_penalty(p_, i, admissible(p_.multipliers[i], p_.row_lower[i], p_.row_upper[i]));
    });
    newton().start(true);
  }

  // Sets x and `overall`, the error that steers the shift. Returns whether x is good enough.
  __device__ bool evaluate(const State& state, double tolerance, double& overall) const {
    const RowError<double> rows = newton().evaluate(tolerance);
    overall = relative_error(rows);
    if (!(stopping_error(rows, state.damping.amplification, tolerance) <= tolerance)) return false;
    const Arena spare{p_.rest.next + p_.n + p_.m};
    return rows.excess <= 0 ||
           kkt_error(p_.matrix, p_, p_.x, p_.multipliers, spare).backward <= tolerance;
  }

  // Its start, or a step. The point's multipliers follow the best iterate. Returns whether it goes
  // on.
  __device__ bool advance_interior(State& state, double tolerance) const {
    Arena arena = p_.rest;
    double* const ray = arena.take(p_.m);
    Variables variables(p_, arena);
    const Interior<double, Matrix, const BlockFactor, ReducedPoint, Variables> method(
        p_.matrix, p_.factor, p_, variables, arena);
    InteriorState<double>& own = state.interior;
    if (!state.is_interior) {
      p_.matrix.each(p_.m, [&](int i) { method.multipliers()[i] = p_.multipliers[i]; });
      state = {true, kInteriorSteps, state.attempts + 1, false, {}, method.start(p_.extent), {}};
      return own.pairs > 0;
    }
    p_.matrix.each(p_.m, [&](int i) { ray[i] = method.multipliers()[i]; });
    method.take_step(own, larger(p_.problem.shift, kInteriorShift), 1);
    // On an empty set the multipliers run off along a ray.
    p_.matrix.each(p_.m, [&](int i) { ray[i] = method.multipliers()[i] - ray[i]; });
    state.is_empty = shortfall_of(p_.matrix, p_, ray, p_.x, kReducedLeak) > tolerance;
    if (state.is_empty) {
      p_.matrix.each(p_.m, [&](int i) { p_.multipliers[i] = ray[i]; });
      return false;
    }
    const double doubt = state.attempts == 1 ? kFirstDoubt : kSecondDoubt;
    if (state.watch.note(own.doubt / p_.extent, own.products, own.length, doubt))
      p_.matrix.each(p_.m, [&](int i) { p_.multipliers[i] = method.active_multipliers()[i]; });
    return --state.steps_left > 0 && !state.watch.is_over;
  }

 private:
  const ReducedPoint& p_;
};

}  // namespace

// With `is_cold`, a large error says nothing against Newton's method, since nothing has been tried.
// A point has `workspace` entries of shared memory, or none. They wait in the scratch between
// launches.
GPUPROJ_LARGE_KERNEL iterate_factored(GPUPROJ_IN_PLACE Factored problem, Points points,
                                      double tolerance, int is_cold, int most_steps,
                                      int workspace) {
  int progress = points.progress[blockIdx.x], steps = 0;
  if (progress > kFactoring) return;
  const ReducedPoint point(problem, points, blockIdx.x, workspace);
  const Methods methods(point);
  State* const stored = reinterpret_cast<State*>(of(points.states, blockIdx.x));
  bool is_first = progress != kFactoring;
  State state = is_first ? State{} : *stored;
  __syncthreads();
  if (!is_first) copied(of(points.scratch, blockIdx.x), workspace, shared_memory());
  __syncthreads();
  if (is_first) methods.start_newton(state, kOpeningSteps, 0.1);
  for (progress = kFactoring; progress == kFactoring && steps < most_steps; is_first = false) {
    double error = 0;
    if (!state.is_interior && methods.evaluate(state, tolerance, error)) {
      progress = kDone;
    } else if (!state.is_interior && state.steps_left > 0 &&
               (!is_first || is_cold || error < kNear)) {
      methods.newton().take_step(state.damping, error, 1);
      ++steps, --state.steps_left;
    } else if (state.is_interior || state.attempts < kAttempts) {
      steps += state.is_interior;
      if (methods.advance_interior(state, tolerance)) continue;
      if (state.is_empty) {
        progress = kEmpty;
        break;
      }
      const bool is_near = state.watch.has_kept || state.interior.pairs == 0;
      methods.start_newton(state, is_near ? kPolishSteps : 0, 0);
    } else {
      progress = kGivenUp;
    }
  }
  __syncthreads();
  if (workspace) copied(point.x, point.n, of(points.x, blockIdx.x));
  if (workspace) copied(point.multipliers, point.m, of(points.multipliers, blockIdx.x));
  if (progress == kFactoring) copied(shared_memory(), workspace, of(points.scratch, blockIdx.x));
  if (threadIdx.x != 0) return;
  *stored = state;
  points.progress[blockIdx.x] = progress;
  report_of(points.reports, blockIdx.x).steps += steps;
}
