// Mehrotra's predictor-corrector method in lanes, as a start for an active set method.
//
// Its number of steps hardly depends on how many constraints change, so it serves points whose
// faces lie far apart. The variables are x and, after it, the activity of each row. A variable has
// the sides that any point gives it: a point that lacks one gets it far away, and one that fixes
// the variable gets a little room. The passes over the variables are bound by memory, so steps of
// the slacks and forces are recomputed rather than stored.
#pragma once

#include "cpu/lanes/panel_factor.h"
#include "cpu/lanes/tile.h"
#include "shared/interior_step.h"

namespace gpuproj::GPUPROJ_TARGET {

class Interior {
 public:
  Interior(const Problem& problem, const Panels& panels, const Points& points,
           const NewtonRules& rules)
      : problem_(problem),
        points_(points),
        rules_(rules),
        m_(problem.m()),
        n_(problem.n()),
        tile_(problem, points),
        factor_(panels),
        freedom_(n_ + m_),
        predicted_(n_ + m_),
        corrected_(n_ + m_),
        centring_(n_ + m_),
        multipliers_(m_, Pack(0)),
        diagonal_(m_),
        predictor_(factor_.nodes()),
        corrector_(factor_.nodes()) {
    for (int j = 0; j < n_; ++j) add_sides(points.lower, points.upper, j);
    for (int i = 0; i < m_; ++i) add_sides(points.row_lower, points.row_upper, i);
    pairs_.resize(sides_.size());
  }

  double run(Stop& stop) {
    double factorizations = 0;
    while (!sides_.empty() && !stop.requested()) {
      for (int lane = 0; lane < kLanes; ++lane) tile_.refill(lane);
      if (!tile_.is_busy()) break;
      start();
      Watch watches[kLanes];
      for (int steps = 1; tile_.is_busy(); ++steps, ++factorizations) {
        const bool last = steps == rules_.most_steps || stop.requested();
        const auto [doubt, products, step] = take_step();
        for (int lane = 0; lane < kLanes; ++lane) {
          if (tile_.point[lane] < 0) continue;
          if (watches[lane].note(doubt[lane], products[lane], step[lane], rules_.tolerance))
            store(lane);
          if (last || watches[lane].is_over) release(lane, steps);
        }
      }
    }
    return factorizations;
  }

 private:
  using Pair = SidePair<Pack>;
  // Times the point's size, for a bound that only other points have.
  static constexpr double kFarAway = 1e3;

  struct Step {
    Pack doubt, products, length;
  };

  struct Side {
    double sign, bound;
    int own;  // the place of the lanes' own bounds, or -1 where they share this one
  };

  void add_sides(PerPoint<const double> lower, PerPoint<const double> upper, int k) {
    bool has[2] = {}, varies = false, is_fixed = true;
    const int count = lower.stride || upper.stride ? points_.count : 1;
    for (int point = 0; point < count; ++point) {
      const double least = lower[point][k], most = upper[point][k];
      has[0] |= least > -kInfinity;
      has[1] |= most < kInfinity;
      is_fixed &= least == most;
      varies |= least != lower[0][k] || most != upper[0][k];
    }
    for (int s = 0; s < 2 && !is_fixed; ++s) {
      if (!has[s]) continue;
      sides_.push_back({1.0 - 2 * s, (s ? upper : lower)[0][k],
                        varies ? static_cast<int>(own_bounds_.size()) : -1});
      if (varies) own_bounds_.emplace_back();
    }
    is_fixed_.push_back(is_fixed);
    first_side_.push_back(static_cast<int>(sides_.size()));
  }

  GPUPROJ_MEMBER Pack bound(int k) const {
    return sides_[k].own < 0 ? Pack(sides_[k].bound) : own_bounds_[sides_[k].own];
  }

  GPUPROJ_MEMBER Pack slack_at(int k, const Pack& value) const {
    return Pack(sides_[k].sign) * (value - bound(k));
  }

  void load_own_bounds(int v, const Pack& value, const Pack& extent) {
    const Pack lower = v < n_ ? tile_.lower[v] : tile_.row_lower[v - n_],
               upper = v < n_ ? tile_.upper[v] : tile_.row_upper[v - n_];
    const Pack room = choose(lower < upper, Pack(0), Pack(kLeastWidth) * tile_.size);
    const Pack far = Pack(kFarAway) * (extent + magnitude(value));
    for (int k = first_side_[v]; k < first_side_[v + 1] && sides_[k].own >= 0; ++k) {
      const Pack given = sides_[k].sign > 0 ? lower : upper, sign(sides_[k].sign);
      own_bounds_[sides_[k].own] = choose(magnitude(given) < Pack(kInfinity), given - sign * room,
                                          clip(value, lower, upper) - sign * far);
    }
  }

  // Rounds off the corner of each bound at the multipliers given, over about the largest gap. The
  // pairs come out centred, and a good start keeps what it knows.
  void start() {
    for (int lane = 0; lane < kLanes; ++lane) {
      if (tile_.point[lane] >= 0) tile_.load_start(multipliers_, lane);
    }
    Packs &unclipped = predicted_, &x = corrected_;
    for (int j = 0; j < n_; ++j) {
      unclipped[j] = tile_.y[j] + pull(j, multipliers_);
      x[j] = clip(unclipped[j], tile_.lower[j], tile_.upper[j]);
    }
    Pack extent = Pack(kLeastWidth) * tile_.size;
    for (int i = 0; i < m_; ++i) {
      const Pack activity = tile_.matrix.rows.dot(i, x.data());
      const Pack target =
          row_target(multipliers_[i], activity, tile_.row_lower[i], tile_.row_upper[i]);
      unclipped[n_ + i] = target - multipliers_[i];
      extent = larger(extent, magnitude(target - activity));
    }
    infeasibility_ = extent = extent * Pack(kStartWidth);
    const Pack product = extent * extent;
    for (int v = 0; v < n_ + m_; ++v) {
      if (!own_bounds_.empty()) load_own_bounds(v, unclipped[v], extent + tile_.size);
      for (int k = first_side_[v]; k < first_side_[v + 1]; ++k) {
        pairs_[k] = centred_pair(slack_at(k, unclipped[v]), product);
      }
      linearize(v);
    }
  }

  // How a change in the multipliers acts on variable v.
  Pack pull(int v, const Packs& multipliers) const {
    return v < n_ ? tile_.matrix.columns.dot(v, multipliers.data()) : Pack(0) - multipliers[v - n_];
  }

  // Sets how freely v moves, and where the predictor takes it if the multipliers stay.
  inline __attribute__((always_inline)) void linearize(int v) {
    const int first = first_side_[v], end = first_side_[v + 1];
    if (is_fixed_[v]) {
      freedom_[v] = Pack(0);
      predicted_[v] = v < n_ ? tile_.lower[v] : tile_.row_lower[v - n_];
      return;
    }
    Linearized<Pack> equation{Pack(own_stiffness(v >= n_, first < end)), pull(v, multipliers_)};
    if (v < n_) equation.moment += tile_.y[v];
    for (int k = first; k < end; ++k) equation.add(pairs_[k], sides_[k].sign, bound(k));
    freedom_[v] = Pack(1) / equation.stiffness;
    predicted_[v] = equation.moment * freedom_[v];
  }

  // The change in the multipliers that makes `variables` meet the rows.
  void balance(const Packs& variables, Packs& change) const {
    for (int i = 0; i < m_; ++i)
      change[i] = variables[n_ + i] - tile_.matrix.rows.dot(i, variables.data());
    factor_.solve(change);
  }

  Step take_step() {
    for (int i = 0; i < m_; ++i) diagonal_[i] = freedom_[n_ + i] + Pack(rules_.least_shift);
    factor_.factorize(freedom_.data(), diagonal_.data(), tile_.matrix.own_entries());
    const Pack centre = predict();
    Pack step = smaller(Pack(1), Pack(kShareOfBoundary) * correct(centre));
    // A lane that has left stands still, so that it cannot sink into slow subnormal numbers.
    for (int lane = 0; lane < kLanes; ++lane) step[lane] *= tile_.point[lane] >= 0;
    return move(centre, step);
  }

  // Returns the product of slack and force for the corrector to aim at.
  Pack predict() {
    balance(predicted_, predictor_);
    Prediction<Pack> sums;
    for (int v = 0; v < n_ + m_; ++v) {
      const Pack freedom = freedom_[v], goal = predicted_[v] + pull(v, predictor_) * freedom;
      Pack centring(0), correction(0);
      for (int k = first_side_[v], end = first_side_[v + 1]; k < end; ++k)
        sums.add(pairs_[k], sides_[k].sign, slack_at(k, goal), centring, correction);
      predicted_[v] = goal;
      centring_[v] = centring * freedom;
      corrected_[v] = correction * freedom;
    }
    return next_centre(sums.steepest, sums.products, sums.crossings,
                       static_cast<double>(pairs_.size()));
  }

  GPUPROJ_MEMBER Pair rates(int v, int k, const Pack& centre) const {
    return rates_of(pairs_[k], slack_at(k, predicted_[v]), slack_at(k, corrected_[v]), centre);
  }

  // Returns the step to the boundary.
  Pack correct(const Pack& centre) {
    for (int v = 0; v < n_ + m_; ++v) corrected_[v] += centre * centring_[v];
    balance(corrected_, corrector_);
    Pack steepest(-1e-10);
    for (int v = 0; v < n_ + m_; ++v) {
      corrected_[v] += predicted_[v] + pull(v, corrector_) * freedom_[v];
      for (int k = first_side_[v], end = first_side_[v + 1]; k < end; ++k) {
        const Pair rate = rates(v, k, centre);
        steepest = smaller(steepest, smaller(rate.slack, rate.force));
      }
    }
    return Pack(-1) / steepest;
  }

  Step move(const Pack& centre, const Pack& step) {
    for (int i = 0; i < m_; ++i) multipliers_[i] += step * (predictor_[i] + corrector_[i]);
    infeasibility_ = infeasibility_ * (Pack(1) - step);
    Pack doubt = infeasibility_ * Pack(kSettled), products(0);
    for (int v = 0; v < n_ + m_; ++v) {
      for (int k = first_side_[v], end = first_side_[v + 1]; k < end; ++k) {
        doubt = larger(doubt,
                       advance_pair(pairs_[k].slack, pairs_[k].force, rates(v, k, centre), step));
        products += pairs_[k].slack * pairs_[k].force;
      }
      linearize(v);
    }
    return {doubt / tile_.size, products, step};
  }

  // A row counts as active where its force exceeds its slack.
  void store(int lane) {
    const int point = tile_.point[lane];
    for (int i = 0; i < m_; ++i) {
      const double multiplier = multipliers_[i][lane];
      const int first = first_side_[n_ + i], end = first_side_[n_ + i + 1];
      bool active = is_fixed_[n_ + i];
      for (int k = first; k < end; ++k)
        active |= sides_[k].sign * multiplier > pairs_[k].slack[lane];
      points_.multipliers[point][i] = active && std::isfinite(multiplier) ? multiplier : 0;
    }
  }

  void release(int lane, int steps) {
    const int point = std::exchange(tile_.point[lane], -1);
    points_.counters[point][kIterations] += steps;
    points_.counters[point][kFactorizations] += steps;
  }

  const Problem& problem_;
  const Points& points_;
  const NewtonRules rules_;
  const int m_, n_;
  Tile tile_;
  PanelFactor<Pack> factor_;
  std::vector<Side> sides_;
  Packs own_bounds_;
  std::vector<char> is_fixed_;
  std::vector<int> first_side_{0};
  std::vector<Pair> pairs_;
  Packs freedom_, predicted_, corrected_, centring_;
  Packs multipliers_, diagonal_, predictor_, corrector_;
  Pack infeasibility_;
};

static double run_interior(const Problem& problem, const Panels& panels, const Points& points,
                           const NewtonRules& rules, Stop& stop) {
  return Interior(problem, panels, points, rules).run(stop);
}

}  // namespace gpuproj::GPUPROJ_TARGET
