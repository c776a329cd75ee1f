// Regularized semismooth Newton on the dual, with a fresh factor in every lane at every step.
//
// It changes any number of constraints at once, and in lanes a factorization costs little more
// than the finisher's solve. It has no guarantee: a point that dawdles is left pending.
#pragma once

#include "cpu/lanes/panel_factor.h"
#include "cpu/lanes/tile.h"
#include "shared/newton_step.h"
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
        direction_(factor_.nodes()) {
    tile_.excess.resize(problem.m());
  }

  double run(Stop& stop) {
    double factorizations = 0;
    for (int lane = 0; lane < kLanes; ++lane) refill(lane);
    while (tile_.is_busy()) {
      const RowError<Pack> rows = evaluate();
      const Pack error = confirmed_error(rows);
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
    doubted_at_[lane] = rules_.most_steps;
    damping_.factor[lane] = rules_.damping;
    damping_.least_shift[lane] = rules_.least_shift;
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
      const Pack gap =
          add_row(error, multipliers_[i], activity.sum, activity.terms, lower, upper,
                  Pack(problem_.to_given[i]), Pack(problem_.to_unit[i]), Pack(rules_.tolerance));
      tile_.excess[i] = gap - Pack(rules_.tolerance) * activity.terms;
    }
    return error;
  }

  // The error that a lane may stop on. A point that is newly in doubt mostly needs one more step.
  // So where other lanes take one anyway, the whole check waits.
  Pack confirmed_error(const RowError<Pack>& rows) {
    const Pack overall = relative_error(rows);
    const Mask doubtful = tile_.in_doubt(problem_, rows, rules_.tolerance, x_);
    if (!any(doubtful)) return overall;
    const Pack flags = choose(doubtful, Pack(1), Pack(0));
    bool others_go_on = false, is_due = false;
    for (int lane = 0; lane < kLanes; ++lane) {
      const bool may_step = steps_[lane] < rules_.most_steps;
      others_go_on |= tile_.point[lane] >= 0 && may_step && overall[lane] > rules_.tolerance;
      if (flags[lane] == 0) continue;
      doubted_at_[lane] = smaller(doubted_at_[lane], steps_[lane]);
      is_due |= !may_step || doubted_at_[lane] < steps_[lane];
    }
    const bool waits = others_go_on && !is_due;
    return choose(doubtful, waits ? Pack(kInfinity) : tile_.whole_error(problem_, x_, multipliers_),
                  overall);
  }

  Pack lean(int i) const { return lean_of(multipliers_[i], gradient_[i]); }

  void find_direction(const Pack& error) {
    Packs& weights = pull_;
    for (int j = 0, n = problem_.n(); j < n; ++j)
      weights[j] = column_weight(x_[j], tile_.lower[j], tile_.upper[j]);
    const Pack shift = damping_.shift(error);
    for (int i = 0, m = problem_.m(); i < m; ++i) {
      diagonal_[i] = row_diagonal(lean(i), tile_.row_lower[i], tile_.row_upper[i], shift);
      direction_[i] = gradient_[i];
    }
    factor_.factorize(weights.data(), diagonal_.data(), tile_.matrix.own_entries());
    factor_.solve(direction_);
  }

  void search(const Pack& error) {
    Pack step;
    for (int lane = 0; lane < kLanes; ++lane) step[lane] = tile_.point[lane] >= 0;
    for (int turn = 0;; ++turn) {
      const Trial<Pack> trial = propose(step);
      if (turn == 0) damping_.review(trial, error);
      if (all(trial.is_good())) break;
      step =
          choose(trial.is_good(), step, turn < kMostTrials ? step * trial.shortening() : Pack(0));
      if (turn > kMostTrials) return;  // only NaN fails at a step of zero
    }
    for (int i = 0, m = problem_.m(); i < m; ++i) multipliers_[i] += move_[i];
    for (int j = 0, n = problem_.n(); j < n; ++j) unclipped_[j] += pull_[j];
  }

  // Sets the move and its pull.
  Trial<Pack> propose(const Pack& step) {
    Pack slope(0), loss(0);
    for (int i = 0, m = problem_.m(); i < m; ++i) {
      move_[i] = row_move(step * direction_[i], multipliers_[i], lean(i), tile_.row_lower[i],
                          tile_.row_upper[i]);
      slope += move_[i] * gradient_[i];
    }
    for (int j = 0, n = problem_.n(); j < n; ++j) {
      pull_[j] = tile_.matrix.columns.dot(j, move_.data());
      loss += column_loss(x_[j], unclipped_[j] + pull_[j], tile_.lower[j], tile_.upper[j]);
    }
    return {slope, loss};
  }

  const Problem& problem_;
  const Points& points_;
  const NewtonRules rules_;
  Tile tile_;
  PanelFactor<Pack> factor_;
  Packs unclipped_, x_, pull_, multipliers_, gradient_, diagonal_, move_, direction_;
  Damping<Pack> damping_{Pack(0), Pack(1)};
  int steps_[kLanes] = {}, doubted_at_[kLanes] = {};
  bool has_new_points_ = false;
};

static double run_newton(const Problem& problem, const Panels& panels, const Points& points,
                         const NewtonRules& rules, Stop& stop) {
  return Newton(problem, panels, points, rules).run(stop);
}

}  // namespace gpuproj::GPUPROJ_TARGET
