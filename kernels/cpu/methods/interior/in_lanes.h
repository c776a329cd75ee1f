// shared/interior.h with a point in each lane.
#pragma once

#include "cpu/factor/lane_factor.h"
#include "cpu/methods/rules.h"
#include "cpu/methods/tile.h"
#include "shared/interior.h"

namespace gpuproj::GPUPROJ_TARGET {

// A variable has the sides that any point gives it: a point that lacks one gets it far away, and
// one that fixes the variable gets a little room.
class LaneVariables : public SingleVariables<Pack, Algebra<Pack>> {
 public:
  LaneVariables(const Tile& tile, const Points& points)
      : SingleVariables{tile.matrix, tile.is_soft()}, tile_(tile) {
    for (int j = 0; j < algebra.n; ++j) add_sides(points.lower, points.upper, points.count, j);
    for (int i = 0; i < algebra.m; ++i)
      add_sides(points.row_lower, points.row_upper, points.count, i);
    for (int v = first_breach_; v < length(); ++v) add_breach(points, v);
    prices_.resize(length() - first_breach_);
    pairs_.resize(sides_.size());
  }

  bool has_sides() const { return !sides_.empty(); }
  GPUPROJ_MEMBER bool is_fixed(int v) const { return is_fixed_[v]; }
  GPUPROJ_MEMBER Pack anchor(int v) const {
    if (v >= first_breach_) return prices_[v - first_breach_];
    return is_fixed(v) ? lower(v) : has_rows(v) ? Pack(0) : tile_.y[v];
  }
  GPUPROJ_MEMBER Pack own_stiffness(int v) const {
    return Pack(gpuproj::own_stiffness(has_rows(v), first_side_[v] < first_side_[v + 1]));
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_side(int v, Visit visit) {
    for (int k = first_side_[v], end = first_side_[v + 1]; k < end; ++k) {
      const Side& side = sides_[k];
      visit(pairs_[k],
            Wall<Pack>{Pack(side.sign), side.own < 0 ? Pack(side.bound) : own_bounds_[side.own]});
    }
  }

  void place_prices() {
    for (int k = 0, v = first_breach_; v < length(); ++k, ++v) {
      const Pack sign(is_fixed(v) ? 0 : -sides_[first_side_[v]].sign);
      prices_[k] = sign * breach_price(tile_.penalty[k % algebra.m], tile_.size);
    }
  }

  void place_walls(const Pack* values, const Pack& width) {
    for (int v = 0; v < first_breach_ && !own_bounds_.empty(); ++v) {
      const Pack least = lower(v), most = upper(v);
      const Pack room = choose(least < most, Pack(0), Pack(kLeastWidth) * tile_.size);
      const Pack far = Pack(kFarAway) * (width + tile_.size + magnitude(values[v]));
      for (int k = first_side_[v]; k < first_side_[v + 1] && sides_[k].own >= 0; ++k) {
        const Pack given = sides_[k].sign > 0 ? least : most, sign(sides_[k].sign);
        own_bounds_[sides_[k].own] = choose(magnitude(given) < Pack(kInfinity), given - sign * room,
                                            clip(values[v], least, most) - sign * far);
      }
    }
  }

 private:
  // Times the point's size, for a bound that only other points have.
  static constexpr double kFarAway = 1e3;

  struct Side {
    double sign, bound;
    int own;  // the place of the lanes' own bounds, or -1 where they share this one
  };

  GPUPROJ_MEMBER Pack lower(int v) const {
    return has_rows(v) ? tile_.row_lower[v - algebra.n] : tile_.lower[v];
  }
  GPUPROJ_MEMBER Pack upper(int v) const {
    return has_rows(v) ? tile_.row_upper[v - algebra.n] : tile_.upper[v];
  }

  void add_sides(PerPoint<const double> lowers, PerPoint<const double> uppers, int points, int k) {
    bool has[2] = {}, varies = false, is_always_fixed = true;
    for (int point = 0; point < (lowers.stride || uppers.stride ? points : 1); ++point) {
      const double least = lowers[point][k], most = uppers[point][k];
      has[0] |= least > -kInfinity;
      has[1] |= most < kInfinity;
      is_always_fixed &= least == most;
      varies |= least != lowers[0][k] || most != uppers[0][k];
    }
    for (int s = 0; s < 2 && !is_always_fixed; ++s) {
      if (!has[s]) continue;
      sides_.push_back({1.0 - 2 * s, (s ? uppers : lowers)[0][k],
                        varies ? static_cast<int>(own_bounds_.size()) : -1});
      if (varies) own_bounds_.emplace_back();
    }
    is_fixed_.push_back(is_always_fixed);
    first_side_.push_back(static_cast<int>(sides_.size()));
  }

  // It exists if any point may break that bound.
  void add_breach(const Points& points, int v) {
    const bool is_above = v < first_breach_ + algebra.m;
    const int i = (v - first_breach_) % algebra.m;
    const PerPoint<const double> bounds = is_above ? points.row_upper : points.row_lower;
    bool exists = false;
    for (int point = 0; point < points.count && !exists; ++point)
      exists = points.penalty[point][i] < kInfinity && std::isfinite(bounds[point][i]);
    if (exists) sides_.push_back({is_above ? 1.0 : -1.0, 0, -1});
    is_fixed_.push_back(!exists);
    first_side_.push_back(static_cast<int>(sides_.size()));
  }

  const Tile& tile_;
  const int first_breach_ = algebra.n + algebra.m;
  std::vector<Side> sides_;
  std::vector<int> first_side_{0};
  std::vector<char> is_fixed_;
  Packs own_bounds_, prices_;
  std::vector<SidePair<Pack>> pairs_;
};

static double run_interior(const Problem& problem, const Panels& panels, const Points& points,
                           const NewtonRules& rules, Stop& stop) {
  Tile tile(problem, points);
  LaneFactor<Pack> factor(problem, tile.matrix, panels, rules.is_precise);
  LaneVariables variables(tile, points);
  Packs memory(4L * variables.length() + problem.m() + 2L * factor.nodes(), Pack(0));
  const Interior<Pack, Algebra<Pack>, LaneFactor<Pack>, PointView<Pack>, LaneVariables> method(
      tile.matrix, factor, tile, variables, {memory.data()});
  double factorizations = 0;
  while (variables.has_sides() && !stop.requested()) {
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!tile.refill(lane)) continue;
      tile.load_start(method.multipliers(), lane);
      tile.size[lane] = points.width(tile.point[lane], problem.m(), problem.n());
    }
    if (!tile.is_busy()) break;
    InteriorState<Pack> state = method.start(tile.size);
    Watch watches[kLanes];
    for (int steps = 1; tile.is_busy(); ++steps, ++factorizations) {
      const bool is_last = steps == rules.most_steps || stop.requested();
      // A lane that has left stands still, so that it cannot sink into slow subnormal numbers.
      method.take_step(state, rules.least_shift, tile.occupancy());
      for (int lane = 0; lane < kLanes; ++lane) {
        const int point = tile.point[lane];
        if (point < 0) continue;
        if (watches[lane].note(state.doubt[lane] / tile.size[lane], state.products[lane],
                               state.length[lane], rules.tolerance))
          store_lane(method.active_multipliers(), problem.m(), lane, points.multipliers[point]);
        if (!is_last && !watches[lane].is_over) continue;
        points.counters[point][kIterations] += steps;
        points.counters[point][kFactorizations] += steps;
        tile.point[lane] = -1;
      }
    }
  }
  return factorizations;
}

}  // namespace gpuproj::GPUPROJ_TARGET
