// Regularized semismooth Newton on the dual, with a fresh factor in every lane at every step.
//
// It changes any number of constraints at once, and in lanes a factorization costs little more
// than the finisher's solve. It has no guarantee: a point that dawdles is left pending.
#pragma once

#include "cpu/lanes/panel_factor.h"
#include "cpu/lanes/tile.h"
#include "shared/sparsa_step.h"

namespace gpuproj::GPUPROJ_TARGET {

class Newton {
 public:
  Newton(const Problem& problem, const Panels& panels, const Points& points,
         const NewtonRules& rules)
      : problem_(problem),
        points_(points),
        rules_(rules),
        tile_(problem, points),
        factor_(panels),
        unclipped_(problem.n(), Pack(0)),
        x_(unclipped_),
        pull_(unclipped_),
        multipliers_(problem.m(), Pack(0)),
        gradient_(multipliers_),
        diagonal_(multipliers_),
        move_(multipliers_),
        direction_(factor_.nodes()) {}

  double run(Stop& stop) {
    double factorizations = 0;
    for (int lane = 0; lane < kLanes; ++lane) refill(lane);
    while (tile_.is_busy()) {
      const RowError<Pack> rows = evaluate();
      const Pack error = tile_.confirmed_error(problem_, rows, rules_.tolerance, x_, multipliers_);
      const bool stopping = stop.requested();
      bool refilled = false;
      for (int lane = 0; lane < kLanes; ++lane) {
        if (tile_.point[lane] < 0) continue;
        const bool converged = error[lane] <= rules_.tolerance;
        if (!converged && !stopping && steps_[lane] < rules_.most_steps) continue;
        store(lane, converged);
        if (!stopping) refilled |= refill(lane);
      }
      if (stopping || !tile_.is_busy()) break;
      if (refilled) continue;
      find_direction(relative_error(rows));
      search(relative_error(rows));
      ++factorizations;
      for (int& steps : steps_) ++steps;
    }
    return factorizations;
  }

 private:
  bool refill(int lane) {
    if (!tile_.refill(lane)) return false;
    tile_.load_start(multipliers_, lane);
    steps_[lane] = 0;
    damping_[lane] = rules_.damping;
    least_shift_[lane] = rules_.least_shift;
    has_new_points_ = true;
    return true;
  }

  void store(int lane, bool converged) {
    const int point = tile_.point[lane];
    store_lane(multipliers_, lane, points_.multipliers[point]);
    points_.counters[point][kIterations] += steps_[lane];
    points_.counters[point][kFactorizations] += steps_[lane];
    if (!converged) return;
    store_lane(x_, lane, points_.x[point]);
    points_.outcome[point] = kFinished;
  }

  RowError<Pack> evaluate() {
    const int m = problem_.m(), n = problem_.n();
    if (std::exchange(has_new_points_, false)) {
      Pack steps;
      for (int lane = 0; lane < kLanes; ++lane) steps[lane] = steps_[lane];
      const Mask is_new = steps == Pack(0);
      for (int j = 0; j < n; ++j) {
        const Pack fresh = tile_.y[j] + tile_.matrix.columns.dot(j, multipliers_.data());
        unclipped_[j] = choose(is_new, fresh, unclipped_[j]);
      }
    }
    for (int j = 0; j < n; ++j) x_[j] = clip(unclipped_[j], tile_.lower[j], tile_.upper[j]);
    RowError<Pack> error = no_row_error(tile_.size);
    for (int i = 0; i < m; ++i) {
      const Product activity = tile_.matrix.rows.dot_with_terms(i, x_.data());
      const Pack lower = tile_.row_lower[i], upper = tile_.row_upper[i];
      gradient_[i] = row_target(multipliers_[i], activity.sum, lower, upper) - activity.sum;
      add_row(error, multipliers_[i], activity.sum, activity.terms, lower, upper,
              Pack(problem_.to_given[i]), Pack(problem_.to_unit[i]), Pack(rules_.tolerance));
    }
    return error;
  }

  // Positive where row i is held at its lower bound, negative at its upper, and else zero.
  Pack lean(int i) const {
    return choose(multipliers_[i] == Pack(0), gradient_[i], multipliers_[i]);
  }

  void find_direction(const Pack& error) {
    const Pack zero(0);
    Packs& weights = pull_;
    for (int j = 0, n = problem_.n(); j < n; ++j) {
      weights[j] = choose((x_[j] > tile_.lower[j]) & (x_[j] < tile_.upper[j]), Pack(1), zero);
    }
    // The shift bounds the step where a face is singular, and fades as the error does.
    const Pack shift = larger(damping_ * smaller(error, Pack(1)), least_shift_);
    for (int i = 0, m = problem_.m(); i < m; ++i) {
      const Mask slack = (lean(i) == zero) & (tile_.row_lower[i] < tile_.row_upper[i]);
      diagonal_[i] = choose(slack, Pack(kOut), shift);
      direction_[i] = gradient_[i];
    }
    factor_.factorize(weights.data(), diagonal_.data(), tile_.matrix.own_entries());
    factor_.solve(direction_);
  }

  // Backtracks along the path on which a multiplier stops at zero.
  void search(const Pack& error) {
    const Pack zero(0);
    Pack step;
    for (int lane = 0; lane < kLanes; ++lane) step[lane] = tile_.point[lane] >= 0;
    for (int trial = 0;; ++trial) {
      const Pack slope = propose(step);
      const Pack loss = curvature_loss();
      const Mask good = loss <= Pack(0.9) * slope;
      if (trial == 0) damping_ = damping_ * choose(good, Pack(0.25), Pack(4));
      // Near the end, a step that fails by far is rounding in the gaps over too small a shift.
      if (trial == 0) {
        const Mask is_phantom = (loss > Pack(100) * slope) & (error < Pack(1e-4));
        least_shift_ =
            choose(is_phantom, smaller(Pack(1e3) * least_shift_, Pack(1e-8)), least_shift_);
      }
      if (all(good)) break;
      const Pack shorter = clip(Pack(0.5) * slope / loss, Pack(0.1), Pack(0.5));
      step = choose(good, step,
                    trial < kMostTrials ? step * choose(slope > zero, shorter, Pack(0.1)) : zero);
      if (trial > kMostTrials) return;  // only NaN fails at a step of zero
    }
    for (int i = 0, m = problem_.m(); i < m; ++i) multipliers_[i] += move_[i];
    for (int j = 0, n = problem_.n(); j < n; ++j) unclipped_[j] += pull_[j];
  }

  // Sets the move, and returns the dual's first-order gain along it.
  Pack propose(const Pack& step) {
    const Pack zero(0);
    Pack slope(0);
    for (int i = 0, m = problem_.m(); i < m; ++i) {
      const Pack full = step * direction_[i], to_zero = zero - multipliers_[i], side = lean(i);
      const Pack stopped = choose(side > zero, larger(full, to_zero),
                                  choose(side < zero, smaller(full, to_zero), zero));
      move_[i] = choose(tile_.row_lower[i] < tile_.row_upper[i], stopped, full);
      slope += move_[i] * gradient_[i];
    }
    return slope;
  }

  // What the dual falls short of that gain by. Unlike a difference of values, it does not cancel.
  Pack curvature_loss() {
    Pack loss(0);
    for (int j = 0, n = problem_.n(); j < n; ++j) {
      pull_[j] = tile_.matrix.columns.dot(j, move_.data());
      const Pack end = unclipped_[j] + pull_[j];
      const Pack x = clip(end, tile_.lower[j], tile_.upper[j]), change = x - x_[j];
      loss += change * (Pack(0.5) * change + (end - x));
    }
    return loss;
  }

  static constexpr double kOut = 1e40;  // a diagonal that takes its row out of the system
  static constexpr int kMostTrials = 12;

  const Problem& problem_;
  const Points& points_;
  const NewtonRules rules_;
  Tile tile_;
  PanelFactor<Pack> factor_;
  Packs unclipped_, x_, pull_, multipliers_, gradient_, diagonal_, move_, direction_;
  Pack damping_{0}, least_shift_{1};
  int steps_[kLanes] = {};
  bool has_new_points_ = false;
};

static double run_newton(const Problem& problem, const Panels& panels, const Points& points,
                         const NewtonRules& rules, Stop& stop) {
  return Newton(problem, panels, points, rules).run(stop);
}

}  // namespace gpuproj::GPUPROJ_TARGET
