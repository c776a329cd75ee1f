// The second stage, with a block for each point: Newton's method where the point is near its
// answer, and otherwise the interior point method first.
#include "cuda/interior.cuh"
#include "cuda/newton.cuh"

using namespace gpuproj;

namespace {

constexpr int kOpeningSteps = 8, kInteriorSteps = 80, kPolishSteps = 16, kAttempts = 2;
constexpr double kNear = 1e-3;  // an error from which Newton's method gets the first try
constexpr double kFirstDoubt = 3e-7, kSecondDoubt = 1e-10;

// It is the same in every thread, and waits in `Points::states` between launches.
struct State {
  int is_interior, steps_left, attempts;
  Damping<double> damping;
  Interior::State interior;
};
static_assert(sizeof(State) <= kStateDoubles * sizeof(double), "the state must fit");

}  // namespace

// With `is_cold`, a large error says nothing against Newton's method, since nothing has been tried.
GPUPROJ_LARGE_KERNEL iterate_factored(Factored problem, Points points, double tolerance,
                                      int is_cold, int most_steps) {
  int progress = points.progress[blockIdx.x], steps = 0;
  if (progress > kFactoring) return;
  const ReducedPoint point(problem, points, blockIdx.x);
  const Newton newton(point);
  const Interior interior(point);
  State* const stored = reinterpret_cast<State*>(of(points.states, blockIdx.x));
  State state = progress == kFactoring
                    ? *stored
                    : State{false, kOpeningSteps, 0, {0.1, 10 * problem.shift}, {}};
  bool is_first = progress != kFactoring;
  if (is_first) newton.start();
  for (progress = kFactoring; progress == kFactoring && steps < most_steps; is_first = false) {
    double error;
    if (state.is_interior) {
      const double doubt = interior.take_step(state.interior);
      ++steps;
      if (--state.steps_left > 0 && doubt > (state.attempts == 1 ? kFirstDoubt : kSecondDoubt))
        continue;
      if (doubt < kUsefulDoubt) interior.release();
      state = {false,
               doubt < kUsefulDoubt ? kPolishSteps : 0,
               state.attempts,
               {0, 10 * problem.shift},
               {}};
      newton.start();
    } else if (newton.evaluate(tolerance, error)) {
      progress = kDone;
    } else if (state.steps_left > 0 && (!is_first || is_cold || error < kNear)) {
      newton.take_step(state.damping, error);
      ++steps, --state.steps_left;
    } else if (state.attempts < kAttempts) {
      state = {true, kInteriorSteps, state.attempts + 1, state.damping, interior.start()};
      if (state.interior.pairs > 0) continue;
      state.is_interior = false, state.steps_left = kPolishSteps;  // with no inequality at all
      newton.start();
    } else {
      progress = kGivenUp;
    }
  }
  __syncthreads();
  if (threadIdx.x != 0) return;
  *stored = state;
  points.progress[blockIdx.x] = progress;
  report_of(points.reports, blockIdx.x)[kSteps] += steps;
  report_of(points.reports, blockIdx.x)[kFactorizations] += steps;
}
