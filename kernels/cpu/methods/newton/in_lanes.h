// shared/newton.h with a point in each lane, where a factorization costs little more than the
// finisher's solve. A point that dawdles is left pending.
#pragma once

#include "cpu/factor/lane_factor.h"
#include "cpu/methods/rules.h"
#include "cpu/methods/tile.h"
#include "shared/newton.h"

namespace gpuproj::GPUPROJ_TARGET {

class NewtonInLanes {
 public:
  NewtonInLanes(const Problem& problem, const Panels& panels, const Points& points,
                const NewtonRules& rules)
      : points_(points),
        rules_(rules),
        tile_(problem, points),
        factor_(problem, tile_.matrix, panels, rules.is_precise),
        x_(problem.n(), Pack(0)),
        multipliers_(problem.m(), Pack(0)),
        memory_(2L * (problem.n() + problem.m()) + factor_.nodes(), Pack(0)),
        method_(tile_.matrix, factor_, tile_, x_.data(), multipliers_.data(), {memory_.data()}) {}

  double run(Stop& stop) {
    double factorizations = 0;
    for (int lane = 0; lane < kLanes; ++lane) refill(lane);
    for (bool has_new_points = true; tile_.is_busy();) {
      if (std::exchange(has_new_points, false)) method_.start(steps_ == Pack(0));
      const RowError<Pack> rows = method_.evaluate(rules_.tolerance);
      const Pack overall = relative_error(rows);
      const Pack estimate = stopping_error(rows, damping_.amplification, rules_.tolerance);
      // Where only the forward estimate is left and steps do not help, the shift is too large.
      const Pack tolerance(rules_.tolerance);
      const Mask is_stuck =
          (overall <= tolerance) & (estimate > tolerance) & (overall > Pack(0.5) * last_overall_);
      const Mask may_step = (steps_ < Pack(rules_.most_steps)) & !is_stuck;
      const Mask converged = confirmed(estimate, rows, may_step) <= tolerance;
      const bool stopping =
          stop.requested() || (rules_.is_trial && crawls(factorizations, overall));
      for (int lane = 0; lane < kLanes; ++lane) {
        if (tile_.point[lane] < 0 || (!stopping && holds_in(may_step & !converged, lane))) continue;
        store(lane, holds_in(converged, lane));
        if (!stopping) has_new_points |= refill(lane);
      }
      if (stopping || !tile_.is_busy()) break;
      if (has_new_points) continue;
      method_.take_step(damping_, overall, tile_.occupancy());
      last_overall_ = overall;
      steps_ += Pack(1);
      ++factorizations;
    }
    return factorizations;
  }

 private:
  // Where the method wins, a few steps have cut the error. Where not, it mostly takes dozens.
  bool crawls(double steps, const Pack& errors) {
    constexpr double kSteps = 5, kLeastGain = 2.5;
    if (steps != 0 && steps != kSteps) return false;
    double logs = 0, count = 0;
    for (int lane = 0; lane < kLanes; ++lane) {
      if (tile_.point[lane] >= 0) logs += std::log(errors[lane] + 1e-20), ++count;
    }
    if (steps == 0) first_count_ = count, first_logs_ = logs;
    return steps > 0 && count == first_count_ && logs > first_logs_ - count * std::log(kLeastGain);
  }

  bool refill(int lane) {
    if (!tile_.refill(lane)) return false;
    tile_.load_start(multipliers_.data(), lane);
    steps_[lane] = damping_.amplification[lane] = 0;
    doubted_at_[lane] = last_overall_[lane] = kInfinity;
    damping_.factor[lane] = rules_.damping;
    damping_.least_shift[lane] = rules_.least_shift;
    return true;
  }

  void store(int lane, bool converged) {
    const int point = tile_.point[lane], steps = static_cast<int>(steps_[lane]);
    store_lane(multipliers_, lane, points_.multipliers[point]);
    points_.counters[point][kIterations] += steps;
    points_.counters[point][kFactorizations] += steps;
    if (converged) tile_.finish(lane, x_);
  }

  // The error that a lane may stop on. A point that is newly in doubt mostly needs one more step.
  // So where other lanes take one anyway, the whole check waits.
  Pack confirmed(const Pack& estimate, const RowError<Pack>& rows, const Mask& may_step) {
    const Mask doubtful = tile_.in_doubt(estimate, rows, method_.excess(), rules_.tolerance, x_);
    if (!any(doubtful)) return estimate;
    doubted_at_ = choose(doubtful, smaller(doubted_at_, steps_), doubted_at_);
    const bool others_go_on =
        any((tile_.occupancy() > Pack(0)) & may_step & (estimate > Pack(rules_.tolerance)));
    const bool waits = others_go_on && !any(doubtful & ((!may_step) | (doubted_at_ < steps_)));
    return choose(doubtful, waits ? Pack(kInfinity) : tile_.whole_error(x_, multipliers_),
                  estimate);
  }

  const Points& points_;
  const NewtonRules rules_;
  Tile tile_;
  LaneFactor<Pack> factor_;
  Packs x_, multipliers_, memory_;
  const Newton<Pack, Algebra<Pack>, LaneFactor<Pack>, PointView<Pack>> method_;
  Damping<Pack> damping_{Pack(0), Pack(1), Pack(0)};
  Pack steps_{0}, doubted_at_{0}, last_overall_{0};
  double first_count_ = 0, first_logs_ = 0;  // of the first points, and of their errors
};

static double run_newton(const Problem& problem, const Panels& panels, const Points& points,
                         const NewtonRules& rules, Stop& stop) {
  return NewtonInLanes(problem, panels, points, rules).run(stop);
}

}  // namespace gpuproj::GPUPROJ_TARGET
