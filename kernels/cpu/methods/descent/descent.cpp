#include "cpu/methods/descent/descent.h"

#include "cpu/base/algebra.h"
#include "cpu/base/vectorized.h"
#include "shared/descent/step.h"

namespace gpuproj {
namespace {

using RowStep = DescentStep<Algebra<double>, GivenPoint>;

// Calls visit(step, state, slot, row). A copy of the state cannot alias the row's vectors.
template <class Visit>
GPUPROJ_INLINE void each_slot(const Descent& descent, Visit visit) {
  const Problem& problem = descent.problem;
  const DescentRules rules = *reinterpret_cast<const DescentRules*>(descent.rules);
  Algebra<double> algebra(problem);
  const std::vector<int> places = descent.given.entries.data
                                      ? problem.rows.places_of_transposed(problem.columns)
                                      : std::vector<int>();
  std::vector<double> by_column(places.size());
  GivenPoint point;
  for (int slot = 0; slot < descent.slots; ++slot) {
    const int row = static_cast<int>(descent.rows[slot]);
    point.read(descent.given, problem, row);
    for (std::size_t p = 0; p < places.size(); ++p) by_column[p] = point.entries[places[p]];
    algebra.rows.own = point.entries;
    algebra.columns.own = point.entries ? by_column.data() : nullptr;
    DescentState& stored = *reinterpret_cast<DescentState*>(descent.states[row]);
    DescentState state = stored;
    visit(RowStep(algebra, point, rules, state, descent.memory[row], descent.dense[slot]), state,
          slot, row);
    stored = state;
  }
}

}  // namespace

long long descent_entries(int m, int n, int pairs, int probes) {
  return RowStep::entries(m, n, pairs, probes);
}

GPUPROJ_VECTORIZED bool review_descent(const Descent& descent, const Input& values,
                                       const Input& gradients, const Input& hints) {
  const int n = descent.problem.n();
  std::vector<double> workspace[3];
  bool has_weights = false;
  each_slot(descent,
            [&](const RowStep& step, const DescentState& state, int slot, int row) GPUPROJ_LAMBDA {
              step.review(*values.read(row, 1, workspace[0]), gradients.read(row, n, workspace[1]),
                          hints.read(row, n, workspace[2]), hints.data,
                          {descent.y[slot], descent.starts[slot], descent.weights[slot],
                           descent.metrics[slot]});
              has_weights |= state.ending == kRunning && state.needs_target > 0 &&
                             (state.is_weighted > 0 || state.phase >= kProbing);
            });
  return has_weights;
}

GPUPROJ_VECTORIZED int advance_descent(const Descent& descent, PerPoint<const double> targets,
                                       PerPoint<const double> multipliers, const double* errors,
                                       PerPoint<const double> is_basic) {
  int running = 0;
  each_slot(descent,
            [&](const RowStep& step, const DescentState& state, int slot, int) GPUPROJ_LAMBDA {
              step.advance(targets[slot], multipliers[slot], errors[slot], is_basic[slot]);
              running += state.ending == kRunning;
            });
  return running;
}

}  // namespace gpuproj
