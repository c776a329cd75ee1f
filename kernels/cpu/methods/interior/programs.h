// shared/program/method.h with a point in each lane, and for one point at a time.
#pragma once

#include "cpu/base/programs.h"
#include "cpu/factor/program_layout.h"
#include "cpu/methods/interior/alone.h"
#include "cpu/methods/interior/in_lanes.h"
#include "shared/program/method.h"

namespace gpuproj::GPUPROJ_TARGET {

// Runs the method on the points whose `is_live` is 1.
template <class Real, class Method>
GPUPROJ_INLINE ProgramOutcome<Real> run_program(const Method& method, const Programs& programs,
                                                const Real& is_live,
                                                const ProgramAnswer<Real>& best, Stop& stop) {
  if (programs.has_only_equalities) return method.solve_equalities(is_live, best);
  return method.solve(is_live, best, [&] { return !stop.requested(); });
}

static void run_programs(const ProgramLayout& layout, const Panels& panels,
                         const Programs& programs, const ProgramRules& rules, Stop& stop) {
  const Points& points = programs.points;
  const int m = layout.scaled.m(), n = layout.scaled.n();
  Tile tile(layout.scaled, points);
  const Algebra<Pack> system(layout.system);
  LaneFactor<Pack> factor(layout.system, system, panels, rules.is_precise);
  LaneVariables variables(tile, points);
  Packs weights(n, Pack(0)), cost(weights), answers(n + 2 * m, Pack(0));
  Packs couplings(programs.couplings.data ? layout.couplings.entries() : 0, Pack(0));
  ProgramView<Pack> view{tile, weights.data(), cost.data(), Lines<Pack>(layout.couplings), Pack(0)};
  if (programs.couplings.data) view.couplings.own = couplings.data();
  using Method =
      ProgramMethod<Pack, Algebra<Pack>, LaneFactor<Pack>, ProgramView<Pack>, LaneVariables>;
  Packs memory(Method::entries(layout.kept(), variables.length(), m, n, tile.matrix.blocks),
               Pack(0));
  const Method method(tile.matrix, factor, view, layout.kept(), variables, rules, {memory.data()});
  const ProgramAnswer<Pack> best{answers.data(), answers.data() + n, answers.data() + n + m};
  while (!stop.requested()) {
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!tile.refill(lane)) continue;
      const int point = tile.point[lane];
      load_lane(weights, lane, programs.weights[point]),
          load_lane(cost, lane, programs.cost[point]);
      load_lane(couplings, lane, programs.couplings[point]);
      view.coupling_scale[lane] = programs.coupling_scales[point];
    }
    if (!tile.is_busy()) return;
    const ProgramOutcome<Pack> outcome =
        run_program(method, programs, tile.occupancy(), best, stop);
    for (int lane = 0; lane < kLanes; ++lane) {
      const int point = tile.point[lane];
      if (point < 0) continue;
      store_lane(best.x, n, lane, points.x[point]);
      store_lane(best.multipliers, m, lane, points.multipliers[point]);
      store_lane(best.low_parts, m, lane, programs.low_parts[point]);
      programs.conclude(point, outcome.error[lane], outcome.steps[lane], outcome.tie[lane]);
    }
  }
}

// The interior method needs no terms, and so takes the quicker products.
class LoneProgramAlgebra : public LoneAlgebra {
 public:
  using LoneAlgebra::each_row;
  using LoneAlgebra::LoneAlgebra;

  template <class Visit>
  GPUPROJ_MEMBER void each_row(const double* x, const double* sizes, double* workspace,
                               Visit visit) const {
    Algebra::each_row(x, sizes, workspace, visit);
  }
};

// One of the two layouts of the factor is null.
static void run_lone_programs(const ProgramLayout& layout, const Panels* panels,
                              const Supernodes* supernodes, const Programs& programs,
                              const ProgramRules& rules, Stop& stop) {
  const Points& points = programs.points;
  const int m = layout.scaled.m(), n = layout.scaled.n();
  const Algebra<double> system(layout.system);
  std::optional<LaneFactor<double>> in_panels;
  std::optional<SupernodalFactor> in_blocks;
  LoneFactor factor{
      panels ? &in_panels.emplace(layout.system, system, *panels, rules.is_precise) : nullptr,
      panels ? nullptr : &in_blocks.emplace(*supernodes, stop)};
  std::optional<Problem> own;
  std::optional<LoneProgramAlgebra> algebra;
  using Method =
      ProgramMethod<double, LoneProgramAlgebra, LoneFactor, ProgramView<double>, LoneVariables>;
  Packs memory;
  for (int point = 0; point < points.count && !stop.requested(); ++point) {
    if (points.outcome[point] != kPending) continue;
    if (points.entries.data) {
      std::copy_n(points.entries[point], points.entries.stride,
                  own.emplace(layout.scaled).rows.value.begin());
      own->columns = own->rows.transposed();
    }
    if (own || !algebra) algebra.emplace(own ? *own : layout.scaled);
    ProgramView<double> view{view_of(layout.scaled, points, point), programs.weights[point],
                             programs.cost[point], Lines<double>(layout.couplings),
                             programs.coupling_scales[point]};
    view.couplings.own = programs.couplings[point];
    LoneVariables variables(*algebra, view.is_soft());
    variables.load(view);
    memory.assign(
        Method::entries(layout.kept(), variables.length(), m, n, algebra->blocks) / kLanes + 1,
        Pack(0));
    const Method method(*algebra, factor, view, layout.kept(), variables, rules,
                        {reinterpret_cast<double*>(memory.data())});
    const ProgramAnswer<double> best{points.x[point], points.multipliers[point],
                                     programs.low_parts[point]};
    const ProgramOutcome<double> outcome = run_program(method, programs, 1.0, best, stop);
    programs.conclude(point, outcome.error, outcome.steps, outcome.tie);
  }
}

}  // namespace gpuproj::GPUPROJ_TARGET
