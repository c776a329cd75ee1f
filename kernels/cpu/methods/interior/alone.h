// shared/interior.h for one point, as in a cold start. The vector runs along the variables instead.
#pragma once

#include "cpu/base/programs.h"
#include "cpu/factor/lane_factor.h"
#include "cpu/factor/supernodal_factor.h"
#include "cpu/methods/rules.h"
#include "shared/interior.h"
#include "shared/sparsa_step.h"

namespace gpuproj::GPUPROJ_TARGET {

// Products four rows at a time. They have no terms.
class LoneAlgebra : public Algebra<double> {
 public:
  explicit LoneAlgebra(const Problem& problem)
      : Algebra(problem), by_row(problem.rows), by_column(problem.columns), sums_(larger(m, n)) {}

  template <class Visit>
  GPUPROJ_MEMBER void each_row(const double* x, Visit visit) const {
    by_row.multiply<false>(x, sums_.data());
    for (int i = 0; i < m; ++i) visit(i, Product<double>{sums_[i], 0});
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_column(const double* multipliers, Visit visit) const {
    by_column.multiply<false>(multipliers, sums_.data());
    for (int j = 0; j < n; ++j) visit(j, Product<double>{sums_[j], 0});
  }

  const InterleavedRows by_row, by_column;

 private:
  mutable std::vector<double> sums_;
};

// Each has both sides. One with no bound has a sign and a force of 0, and a slack of 1.
class LoneVariables {
 public:
  using Value = Pack;

  LoneVariables(const LoneAlgebra& algebra, bool is_soft)
      : algebra_(algebra),
        count_(variable_count(algebra.m, algebra.n, is_soft)),
        packs_((count_ + kLanes - 1) / kLanes),
        pull_(packs_, Pack(0)) {}

  void load(const PointView<double>& point) {
    const Side none{{Pack(1), Pack(0)}, {Pack(0), Pack(0)}};
    groups_.assign(packs_, {Pack(0), Pack(0), Pack(1), {none, none}});
    for (int v = 0, n = algebra_.n; v < count_; ++v) {
      Group& group = groups_[v / kLanes];
      const int lane = v % kLanes;
      const Variable own = variable_of(point, algebra_.m, n, v, point.size);
      const double ends[] = {own.lower, own.upper};
      const bool moves = own.lower < own.upper;
      group.anchor[lane] = own.anchor;
      group.stiffness[lane] = gpuproj::own_stiffness(
          v >= n, moves && (std::isfinite(ends[0]) || std::isfinite(ends[1])));
      group.is_fixed[lane] = !moves;
      for (int s = 0; s < 2 && moves; ++s) {
        if (std::isinf(ends[s])) continue;
        group.sides[s].wall.sign[lane] = 1 - 2 * s;
        group.sides[s].wall.bound[lane] = ends[s];
      }
    }
  }

  int length() const { return packs_ * kLanes; }
  GPUPROJ_INLINE Pack& at(double* vector, int v) { return reinterpret_cast<Pack*>(vector)[v]; }
  GPUPROJ_MEMBER bool has_rows(int v) const { return (v + 1) * kLanes > algebra_.n; }
  GPUPROJ_MEMBER Mask is_fixed(int v) const { return groups_[v].is_fixed > Pack(0); }
  GPUPROJ_MEMBER Pack anchor(int v) const { return groups_[v].anchor; }
  GPUPROJ_MEMBER Pack own_stiffness(int v) const { return groups_[v].stiffness; }
  void place_prices() const {}
  void place_walls(const double*, double) const {}

  static double total(const Pack& pack) {
    double sum = 0;
    for (int lane = 0; lane < kLanes; ++lane) sum += pack[lane];
    return sum;
  }

  static double largest(const Pack& pack) {
    double most = pack[0];
    for (int lane = 1; lane < kLanes; ++lane) most = larger(pack[lane], most);
    return most;
  }

  template <class Visit>
  GPUPROJ_MEMBER void each(Visit visit) const {
    algebra_.each(packs_, visit);
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_pull(const double* multipliers, Visit visit) {
    double* const pull = reinterpret_cast<double*>(pull_.data());
    algebra_.by_column.multiply<false>(multipliers, pull);
    for (int first = algebra_.n; first < count_; first += algebra_.m) {
      for (int i = 0; i < algebra_.m; ++i) pull[first + i] = -multipliers[i];
    }
    for (int v = 0; v < packs_; ++v) visit(v, pull_[v]);
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_side(int v, Visit visit) {
    for (Side& side : groups_[v].sides) visit(side.pair, side.wall);
  }

 private:
  struct WallOrNone {
    GPUPROJ_MEMBER Pack or_else(const Pack& value, double otherwise) const {
      return choose(sign == Pack(0), Pack(otherwise), value);
    }

    Pack sign, bound;
  };

  struct Side {
    SidePair<Pack> pair;
    WallOrNone wall;
  };

  struct Group {
    Pack anchor, stiffness, is_fixed;
    Side sides[2];
  };

  const LoneAlgebra& algebra_;
  const int count_, packs_;
  Packs pull_;
  std::vector<Group> groups_;
};

// Whichever of the two it was given.
struct LoneFactor {
  int nodes() const { return in_blocks ? in_blocks->nodes() : in_panels->nodes(); }
  void solve(double* values) { in_blocks ? in_blocks->solve(values) : in_panels->solve(values); }
  void factorize(const double* weights, const double* diagonal) {
    in_blocks ? in_blocks->factorize(weights, diagonal) : in_panels->factorize(weights, diagonal);
  }

  LaneFactor<double>* in_panels;
  SupernodalFactor* in_blocks;
};

static double run_alone(const Problem& problem, const LoneAlgebra& algebra, LoneFactor factor,
                        const Points& points, const NewtonRules& rules, Stop& stop) {
  LoneVariables variables(algebra, points.penalty.data);
  Packs memory((4L * variables.length() + algebra.m + 2L * factor.nodes()) / kLanes + 1, Pack(0));
  PointView<double> own{};
  const Interior<double, LoneAlgebra, LoneFactor, PointView<double>, LoneVariables> method(
      algebra, factor, own, variables, {reinterpret_cast<double*>(memory.data())});
  double all_steps = 0;
  for (int point = 0; point < points.count; ++point) {
    if (points.outcome[point] != kPending) continue;
    own = view_of(problem, points, point);
    own.size = points.width(point, algebra.m, algebra.n);
    variables.load(own);
    double* const multipliers = points.multipliers[point];
    for (int i = 0; i < algebra.m; ++i)
      method.multipliers()[i] = admissible(multipliers[i], own.row_lower[i], own.row_upper[i],
                                           points.penalty_of(point, i));
    InteriorState<double> state = method.start(own.size);
    int steps = 0;
    for (Watch watch; state.pairs > 0 && steps < rules.most_steps && !watch.is_over; ++steps) {
      if (stop.requested()) break;
      method.take_step(state, rules.least_shift, 1);
      if (watch.note(state.doubt / own.size, state.products, state.length, rules.tolerance))
        std::copy_n(method.active_multipliers(), algebra.m, multipliers);
    }
    points.counters[point][kIterations] += steps;
    points.counters[point][kFactorizations] += steps;
    all_steps += steps;
  }
  return all_steps;
}

static double run_lone_interior(const Problem& problem, const Panels& panels, const Points& points,
                                const NewtonRules& rules, Stop& stop) {
  const LoneAlgebra algebra(problem);
  LaneFactor<double> factor(problem, algebra, panels, rules.is_precise);
  return run_alone(problem, algebra, {&factor, nullptr}, points, rules, stop);
}

static double run_supernodal_interior(const Problem& problem, const Supernodes& layout,
                                      const Points& points, const NewtonRules& rules, Stop& stop) {
  SupernodalFactor factor(layout, stop);
  return run_alone(problem, LoneAlgebra(problem), {nullptr, &factor}, points, rules, stop);
}

}  // namespace gpuproj::GPUPROJ_TARGET
