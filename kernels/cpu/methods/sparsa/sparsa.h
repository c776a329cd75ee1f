// Batched SpaRSA on the CPU. A lane takes the next point as soon as its own leaves.
#pragma once

#include "cpu/methods/tile.h"
#include "shared/sparsa_step.h"

namespace gpuproj::GPUPROJ_TARGET {

class Sparsa {
 public:
  Sparsa(const Problem& problem, const Points& points, const SparsaRules& rules)
      : problem_(problem),
        points_(points),
        rules_(rules),
        tile_(problem, points),
        x_(problem.n(), Pack(0)),
        multipliers_(problem.m(), Pack(0)),
        activity_(multipliers_),
        trial_(multipliers_),
        trial_activity_(multipliers_),
        excess_(multipliers_) {}

  double run(Stop& stop) {
    for (int lane = 0; lane < kLanes; ++lane) refill(lane);
    double passes = 0;
    while (tile_.is_busy()) {
      const bool stopping =
          (problem_.rows.entries() > 1000 || std::fmod(passes, 64) == 0) && stop.requested();
      evaluate_trials();
      ++passes;
      Pack accepted(0), step(0);
      bool leaving[kLanes] = {};
      for (int lane = 0; lane < kLanes; ++lane) {
        if (tile_.point[lane] < 0) continue;
        const Verdict verdict = judge(lane);
        leaving[lane] = verdict == kConverged || verdict == kHandOff || stopping;
        if (leaving[lane]) store(lane, verdict);
        accepted[lane] = verdict != kRejected;
        step[lane] = states_[lane].step;
      }
      if (stopping) break;
      propose_trials(accepted > Pack(0), step);
      for (int lane = 0; lane < kLanes; ++lane) {
        if (leaving[lane]) refill(lane);
      }
    }
    return passes;
  }

 private:
  void refill(int lane) {
    if (!tile_.refill(lane)) return;
    tile_.load_start(trial_.data(), lane);
    start_point(states_[lane], rules_);
  }

  void evaluate_trials() {
    TrialSums<Pack> sums = no_trial_sums<Pack>();
    for (int j = 0, n = problem_.n(); j < n; ++j) {
      const Pack pull = tile_.matrix.columns.times(j, trial_.data()).sum;
      x_[j] = add_trial_column(sums, tile_.y[j], pull, tile_.lower[j], tile_.upper[j]);
    }
    RowError<Pack> error = no_row_error(tile_.size);
    for (int i = 0, m = problem_.m(); i < m; ++i) {
      const Product<Pack> activity = tile_.matrix.rows.times(i, x_.data());
      const auto [lower, upper] = row_range(tile_, i, trial_[i], activity.sum);
      trial_activity_[i] = activity.sum;
      add_trial_row(sums, trial_[i], activity.sum, multipliers_[i], activity_[i],
                    tile_.row_lower[i], tile_.row_upper[i]);
      excess_[i] = add_row(error, trial_[i], activity.sum, activity.terms, lower, upper,
                           tile_.to_given(i), tile_.to_unit(i), Pack(rules_.tolerance));
    }
    sums_ = sums;
    // A point that misses the local error needs several more steps, so the check takes a rest.
    const Pack estimate = stopping_error(error, Pack(0), rules_.tolerance);
    const Mask doubtful = tile_.in_doubt(estimate, error, excess_.data(), rules_.tolerance, x_);
    Pack local(2 * rules_.tolerance);
    if (--rest_ < 0 && any(doubtful)) {
      local = tile_.whole_error(x_, trial_);
      rest_ = kRest;
    }
    error_ = choose(doubtful, local, estimate);
  }

  Verdict judge(int lane) {
    const TrialSums<double> sums{sums_.value[lane], sums_.value_terms[lane], sums_.moved[lane],
                                 sums_.curvature[lane], sums_.response[lane]};
    return judge_trial(states_[lane], sums, error_[lane], rules_);
  }

  void propose_trials(const Mask& accepted, const Pack& step) {
    for (int i = 0, m = problem_.m(); i < m; ++i) {
      multipliers_[i] = choose(accepted, trial_[i], multipliers_[i]);
      activity_[i] = choose(accepted, trial_activity_[i], activity_[i]);
      trial_[i] = within_penalty(
          tile_, i,
          prox(multipliers_[i], activity_[i], tile_.row_lower[i], tile_.row_upper[i], step));
    }
  }

  void store(int lane, Verdict verdict) {
    const int point = tile_.point[lane];
    store_lane(trial_, lane, points_.multipliers[point]);
    points_.counters[point][kSparsaSteps] += states_[lane].steps;
    if (verdict == kConverged) tile_.finish(lane, x_);
  }

  static constexpr int kRest = 6;

  const Problem& problem_;
  const Points& points_;
  const SparsaRules rules_;
  Tile tile_;
  Packs x_, multipliers_, activity_, trial_, trial_activity_, excess_;
  TrialSums<Pack> sums_;
  Pack error_;
  int rest_ = 0;
  SparsaState states_[kLanes];
};

static double run_sparsa(const Problem& problem, const Points& points, double tolerance,
                         double budget, Stop& stop) {
  return Sparsa(problem, points, {tolerance, kRounding, budget}).run(stop);
}

}  // namespace gpuproj::GPUPROJ_TARGET
