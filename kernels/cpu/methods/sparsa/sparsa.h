// Batched SpaRSA on the CPU. It steps in floats, in rounds. Between two rounds the points are
// judged in doubles, and a lane whose point leaves takes the next.
#pragma once

#include "cpu/methods/sparsa/correction.h"

namespace gpuproj::GPUPROJ_TARGET {

class Sparsa {
 public:
  Sparsa(const Problem& problem, const Points& points, double tolerance, double budget,
         bool is_opening)
      : points_(points),
        rules_{kAim * tolerance, kSingleRounding * (1 + std::sqrt(problem.n()) / 16), budget},
        tolerance_(tolerance),
        is_opening_(is_opening),
        tile_(problem, points),
        correction_(problem, tile_),
        x_(problem.n(), Pack(0)),
        unclipped_(x_),
        multipliers_(problem.m(), Pack(0)),
        activity_(multipliers_),
        excess_(multipliers_),
        passes_a_look_(problem.rows.entries() > 1000 ? 1 : 64) {}

  double run(Stop& stop) {
    while (refill()) {
      const bool is_stopping = stop.requested();
      judge(is_stopping);
      if (is_stopping) break;
      // Where lanes have come free, another look costs less than a round without them.
      if (tile_.is_busy() && !tile_.may_refill()) correct(stop);
    }
    return passes_;
  }

 private:
  static constexpr double kSingleRounding = 6e-8;
  static constexpr double kFloor = 10 * kSingleRounding;  // of the gaps, over the largest change
  static constexpr double kAim = 0.03;      // of the tolerance, to spare a further round
  static constexpr int kPassesToJudge = 5;  // that cost as much as doing so
  static constexpr int kMostVainRounds = 2;

  struct Lane {
    SparsaState state;
    double error;  // at the start of the round
    int vain_rounds;
    Verdict verdict;  // of its last trial
  };

  // Returns whether any lane has a point.
  bool refill() {
    bool has_new = false;
    for (int lane = 0; lane < kLanes; ++lane) {
      if (tile_.point[lane] >= 0 || !tile_.refill(lane, true)) continue;
      tile_.load_start(multipliers_.data(), lane);
      lanes_[lane] = {{}, kInfinity, 0, kAccepted};
      start_point(lanes_[lane].state, rules_);
      if (is_opening_) lanes_[lane].state.next_review = std::numeric_limits<int>::max();
      has_new = true;
    }
    if (has_new) tile_.load_y();
    return tile_.is_busy();
  }

  // Sets x, the activities and the largest gap, and returns the error to stop on.
  Pack evaluate() {
    passes_ += kPassesToJudge;
    tile_.matrix.each_column(
        multipliers_.data(), [&](int j, const Product<Pack>& pull) GPUPROJ_LAMBDA {
          x_[j] = clip(unclipped_[j] = tile_.y[j] + pull.sum, tile_.lower[j], tile_.upper[j]);
        });
    RowError<Pack> rows = no_row_error(tile_.size);
    Pack gap(0);
    tile_.matrix.each_row(x_.data(), [&](int i, const Product<Pack>& activity) GPUPROJ_LAMBDA {
      const Pack multiplier = multipliers_[i], sum = activity_[i] = activity.sum;
      const auto [lower, upper] = row_range(tile_, i, multiplier, sum);
      gap = larger(gap, magnitude(row_target(multiplier, sum, lower, upper) - sum));
      excess_[i] = add_row(rows, multiplier, sum, activity.terms, lower, upper, tile_.to_given(i),
                           tile_.to_unit(i), Pack(tolerance_));
    });
    gap_ = gap;
    const Pack estimate = stopping_error(rows, Pack(0), tolerance_);
    const Mask doubtful = tile_.in_doubt(estimate, rows, excess_.data(), tolerance_, x_);
    return any(doubtful) ? choose(doubtful, tile_.whole_error(x_, multipliers_), estimate)
                         : estimate;
  }

  // Lets those go that are done or hopeless.
  void judge(bool is_stopping) {
    const Pack errors = evaluate();
    const Mask is_done = (errors <= Pack(tolerance_)) & (tile_.occupancy() > Pack(0));
    if (any(is_done)) tile_.finish(is_done, x_);
    for (int k = 0; k < kLanes; ++k) {
      if (tile_.point[k] < 0) continue;
      Lane& lane = lanes_[k];
      lane.vain_rounds += lane.verdict == kConverged && !(errors[k] < 0.9 * lane.error);
      const bool is_hopeless = lane.verdict == kHandOff || lane.vain_rounds > kMostVainRounds ||
                               lane.state.steps > 3 * rules_.budget ||
                               !(gap_[k] > 1e-290 && gap_[k] < 1e290 && errors[k] < kInfinity);
      if (holds_in(is_done, k) || is_hopeless || is_stopping) {
        let_go(k);
        continue;
      }
      lane.error = lane.state.best_error = errors[k];
      lane.verdict = kAccepted;
      lane.state.accepted = 1;
      forget_values(lane.state, 0);
    }
  }

  void let_go(int lane) {
    const int point = std::exchange(tile_.point[lane], -1);
    store_lane(multipliers_, lane, points_.multipliers[point]);
    points_.counters[point][kSparsaSteps] += larger(lanes_[lane].state.steps, 1);
  }

  // A round ends once its lanes have waited, in all, for as long as it takes to judge them.
  void correct(Stop& stop) {
    const Pack occupancy = tile_.occupancy();
    correction_.centre_on(multipliers_, unclipped_, activity_,
                          choose(occupancy > Pack(0), gap_, Pack(1)));
    const Singles zero(0);
    Singles accepted(0), step(0);
    int occupied = 0;
    const long before = passes_;
    for (int k = 0; k < kLanes; ++k) {
      if (tile_.point[k] < 0) continue;
      step.all[k] = static_cast<float>(lanes_[k].state.step);
      ++occupied;
    }
    for (int working = occupied, waited = 0; working && waited < kPassesToJudge * occupied;) {
      correction_.propose(accepted > zero, step);
      const Correction::Evaluation found = correction_.evaluate();
      accepted = zero;
      for (int k = 0; k < kLanes; ++k) {
        Lane& lane = lanes_[k];
        if (tile_.point[k] < 0 || lane.verdict >= kConverged) continue;
        lane.verdict = verdict_on(found, k);
        accepted.all[k] = lane.verdict == kAccepted || lane.verdict == kConverged;
        step.all[k] = lane.verdict >= kConverged ? 0 : static_cast<float>(lane.state.step);
        working -= lane.verdict >= kConverged;
      }
      waited += occupied - working;
      if (++passes_ % passes_a_look_ == 0 && stop.requested()) break;
      if (is_opening_ && passes_ - before >= rules_.budget) break;
    }
    correction_.apply(accepted > zero, multipliers_);
    for (int k = 0; k < kLanes && is_opening_; ++k) {
      if (tile_.point[k] >= 0) let_go(k);
    }
  }

  // The error is taken to fall as the largest gap does.
  Verdict verdict_on(const Correction::Evaluation& found, int k) {
    const TrialSums<Singles>& all = found.sums;
    const TrialSums<double> sums{all.value.all[k], all.value_terms.all[k], all.moved.all[k],
                                 all.curvature.all[k], all.response.all[k]};
    const double gap = found.gap.all[k];
    const Verdict verdict = judge_trial(lanes_[k].state, sums, lanes_[k].error * gap, rules_);
    const bool is_spent = gap < kFloor * larger(found.length.all[k], 1.0f);
    return verdict == kAccepted && is_spent ? kConverged : verdict;
  }

  const Points& points_;
  const SparsaRules rules_;
  const double tolerance_;
  const bool is_opening_;
  Tile tile_;
  Correction correction_;
  Packs x_, unclipped_, multipliers_, activity_, excess_;
  Pack gap_;
  Lane lanes_[kLanes];
  const int passes_a_look_;  // at the stop
  long passes_ = 0;
};

static double run_sparsa(const Problem& problem, const Points& points, double tolerance,
                         double budget, bool is_opening, Stop& stop) {
  return Sparsa(problem, points, tolerance, budget, is_opening).run(stop);
}

}  // namespace gpuproj::GPUPROJ_TARGET
