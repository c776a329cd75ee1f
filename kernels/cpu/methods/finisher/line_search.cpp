#include "cpu/methods/finisher/line_search.h"

#include <algorithm>
#include <cmath>

#include "cpu/base/vectorized.h"
#include "shared/arithmetic.h"

namespace gpuproj {

LineSearch::LineSearch(const Problem& problem)
    : direction_(problem.m()),
      pull_(problem.n()),
      offset_(problem.n()),
      moving_(problem.m() + 1),
      end_states_(problem.n()) {}

GPUPROJ_VECTORIZED void LineSearch::aim(const Iterate& iterate,
                                        const std::vector<double>& direction,
                                        const std::vector<double>& gradient, Effort& effort) {
  const Problem& problem = iterate.problem;
  const int m = problem.m(), n = problem.n();
  std::copy_n(direction.begin(), m, direction_.begin());
  int moving = 0;
  for (int i = 0; i < m; ++i) {
    moving_[moving] = i;
    moving += direction[i] != 0;
  }
  moving_count_ = moving;
  std::fill(pull_.begin(), pull_.end(), 0);
  double* const pull = pull_.data();
  double rise = 0, squares = 0, bend = 0;
  int entries = 0;
  for (int k = 0; k < moving; ++k) {
    const int i = moving_[k];
    const double d = direction[i];
    rise += d * gradient[i];
    squares += d * d;
    problem.rows.add_to(i, d, pull);
    entries += problem.rows.count(i);
  }
  const State* const states = iterate.face.columns.data();
#pragma omp simd reduction(+ : bend)
  for (int j = 0; j < n; ++j) {
    const double state = states[j], square = pull[j] * pull[j];
    bend += state == kFree ? square : 0;
  }
  slope = rise;
  length = squares;
  curvature = bend;
  effort.work += entries + 15 * moving + 2 * n + 3 * m;
}

double LineSearch::column_breakpoint(const Iterate& iterate, int j, const Options& options) const {
  const double pull = pull_[j], lower = iterate.lower[j], upper = iterate.upper[j];
  const State state = iterate.face.columns[j];
  if (pull == 0 || lower == upper) return kInfinity;
  if (state == kFree ? options.relaxed : (state == kAtLower) != (pull > 0)) return kInfinity;
  const double bound = (state == kFree) == (pull > 0) ? upper : lower;
  return (bound - (iterate.unclipped[j] + offset_[j])) / pull;
}

void LineSearch::schedule_column(const Iterate& iterate, int j, const Options& options) {
  const double step = column_breakpoint(iterate, j, options);
  if (!(step < options.longest)) return;
  heap_.push_back({step, j});
  std::push_heap(heap_.begin(), heap_.end());
}

GPUPROJ_VECTORIZED void LineSearch::collect_breakpoints(const Iterate& iterate,
                                                        const Options& options) {
  heap_.clear();
  const double *value = iterate.unclipped.data(), *pull = pull_.data(),
               *lower = iterate.lower.data(), *upper = iterate.upper.data();
  State* const ends = end_states_.data();
  const double longest = options.longest;
  const int n = iterate.problem.n();
#pragma omp simd
  for (int j = 0; j < n; ++j)
    ends[j] = column_state(value[j] + longest * pull[j], lower[j], upper[j]);
  each_difference(end_states_, iterate.face.columns, [&](int j) {
    const double step = column_breakpoint(iterate, j, options);
    if (step < longest) heap_.push_back({step, j});
  });
  for (int k = 0; k < moving_count_; ++k) {
    const int i = moving_[k];
    const double d = direction_[i], room = iterate.stop_of(i, d) - iterate.multipliers[i];
    if (longest * std::abs(d) > std::abs(room)) heap_.push_back({room / d, ~i});
  }
  std::make_heap(heap_.begin(), heap_.end());
}

void LineSearch::cross_column(Iterate& iterate, int j, const Options& options) {
  State& state = iterate.face.columns[j];
  const double pull = pull_[j];
  if (state == kFree) {
    state = pull > 0 ? kAtUpper : kAtLower;
    curvature -= pull * pull;
  } else {
    state = kFree;
    curvature += pull * pull;
    schedule_column(iterate, j, options);
  }
}

void LineSearch::drop_row(Iterate& iterate, int i, double step, const Options& options) {
  const double d = direction_[i];
  double activity = 0;
  iterate.problem.rows.each(i, [&](int j, double a) {
    const bool free = iterate.face.is_free(j);
    const double before = pull_[j];
    activity +=
        a * (free ? iterate.unclipped[j] + offset_[j] + step * before : iterate.held_value(j));
    offset_[j] += step * d * a;
    pull_[j] -= d * a;
    if (free) curvature += pull_[j] * pull_[j] - before * before;
    schedule_column(iterate, j, options);
  });
  slope -= d * (iterate.held_bound(i) - activity - options.shift * step * d);
  length -= d * d;
  direction_[i] = 0;
  dropped_.push_back({i, d, iterate.stop_of(i, d)});
  iterate.face.rows[i] = kInactive;
}

void LineSearch::advance(Iterate& iterate, const Options& options, Effort& effort) {
  collect_breakpoints(iterate, options);
  dropped_.clear();
  breakpoints_passed = 0;
  double step = 0, steepest = 0, sharpest = 0;
  for (;;) {
    const double bend = curvature + options.shift * length;
    steepest = larger(steepest, slope);
    sharpest = larger(sharpest, bend);
    if (!(slope > 1e-12 * steepest)) break;
    // The running sums cannot resolve a curvature far below what they once held.
    const double safe_bend = larger(bend, 1e-13 * sharpest);
    const double next = heap_.empty() ? options.longest : larger(heap_.front().step, step);
    if (slope <= (next - step) * safe_bend) {
      step += slope / safe_bend;
      break;
    }
    slope -= (next - step) * safe_bend;
    step = next;
    if (heap_.empty()) break;
    std::pop_heap(heap_.begin(), heap_.end());
    const Breakpoint point = heap_.back();
    heap_.pop_back();
    if (point.index < 0) {
      drop_row(iterate, ~point.index, step, options);
    } else if (point.step == column_breakpoint(iterate, point.index, options)) {
      cross_column(iterate, point.index, options);
    } else {
      continue;  // a dropped row has moved this breakpoint
    }
    ++breakpoints_passed;
  }
  effort.work += 80 * breakpoints_passed + 15 * static_cast<double>(heap_.size());
  take(iterate, step_taken = step, effort);
}

GPUPROJ_VECTORIZED void LineSearch::take(Iterate& iterate, double step, Effort& effort) {
  const Problem& problem = iterate.problem;
  double largest = 0;
  for (int k = 0; k < moving_count_; ++k) {
    const int i = moving_[k];
    const double move = step * direction_[i];
    iterate.move_multiplier(i, move);
    largest = larger(largest, std::abs(move));
  }
  for (const auto& [i, d, stop] : dropped_) {
    // Taking a huge entry out of the direction left its rounding in the pull.
    const bool spoiled = std::abs(step * d) > 100 * largest;
    const double multiplier = std::exchange(iterate.multipliers[i], stop) - stop;
    problem.rows.each(i, [&](int j, double a) {
      iterate.unclipped[j] -= multiplier * a;
      offset_[j] = 0;
      if (spoiled) pull_[j] = problem.columns.dot(j, direction_.data());
    });
    iterate.travel += std::abs(multiplier);
    effort.work += 10 * problem.rows.count(i);
  }
  for (int j = 0, n = problem.n(); j < n; ++j) iterate.unclipped[j] += step * pull_[j];
  iterate.travel += largest;
}

}  // namespace gpuproj
