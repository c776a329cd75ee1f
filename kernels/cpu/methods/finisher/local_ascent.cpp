#include "cpu/methods/finisher/local_ascent.h"

#include <algorithm>
#include <cmath>

#include "shared/arithmetic.h"

namespace gpuproj {

LocalAscent::LocalAscent(const Problem& problem)
    : has_row_(problem.m()), has_column_(problem.n()), pull_(problem.n()) {}

void LocalAscent::find_parts(const Iterate& iterate, const std::vector<double>& direction,
                             double flat, Effort& effort) {
  const Problem& problem = iterate.problem;
  std::vector<int>& rows = parts_.index;
  parts_.clear();
  columns_.clear();
  for (int seed = 0; seed < problem.m(); ++seed) {
    if (!(std::abs(direction[seed]) > flat) || has_row_[seed]) continue;
    has_row_[seed] = true;
    rows.push_back(seed);
    for (std::size_t next = parts_.entries(); next < rows.size(); ++next) {
      effort.work += 3 * problem.rows.count(rows[next]);
      problem.rows.each(rows[next], [&](int j, double) {
        if (!iterate.face.is_free(j) || std::exchange(has_column_[j], true)) return;
        columns_.push_back(j);
        problem.columns.each(j, [&](int i, double) {
          if (std::abs(direction[i]) > 1e-3 * flat && !std::exchange(has_row_[i], true))
            rows.push_back(i);
        });
      });
    }
    parts_.end_line();
  }
  for (int i : rows) has_row_[i] = false;
  for (int j : columns_) has_column_[j] = false;
}

int LocalAscent::follow_flat_parts(Iterate& iterate, const std::vector<double>& direction,
                                   double flat, double shift, Effort& effort) {
  find_parts(iterate, direction, flat, effort);
  int changes = 0;
  for (int part = 0; part < parts_.lines() && parts_.lines() > 1; ++part) {
    changes += search_part(iterate, direction, part, shift, effort);
  }
  return changes;
}

double LocalAscent::walk(double slope, double curvature, double longest) {
  std::make_heap(kinks_.begin(), kinks_.end());
  for (double step = 0;;) {
    const double next = kinks_.empty() ? longest : clip(kinks_.front().step, step, longest);
    if (curvature > 0 && slope <= (next - step) * curvature) return step + slope / curvature;
    if (next == longest) return longest;
    slope -= (next - step) * larger(curvature, 0.0);
    step = next;
    curvature += kinks_.front().curvature;
    std::pop_heap(kinks_.begin(), kinks_.end());
    kinks_.pop_back();
  }
}

// As in the line search of DASA, a free variable stays free. A part that meets no kink stays put.
bool LocalAscent::search_part(Iterate& iterate, const std::vector<double>& direction, int part,
                              double shift, Effort& effort) {
  const Sparse& rows = iterate.problem.rows;
  const int *const first = parts_.index.data() + parts_.start[part], *const end =
                                                                         first + parts_.count(part);
  double slope = 0, curvature = 0, longest = kInfinity;
  columns_.clear();
  for (const int* row = first; row != end; ++row) {
    const int i = *row;
    const double d = direction[i];
    slope += d * iterate.held_bound(i);
    curvature += shift * d * d;
    longest = smaller(longest, (iterate.stop_of(i, d) - iterate.multipliers[i]) / d);
    rows.each(i, [&](int j, double a) {
      if (!std::exchange(has_column_[j], true)) columns_.push_back(j);
      pull_[j] += d * a;
    });
    effort.work += 30 + 8 * rows.count(i);
  }
  kinks_.clear();
  double nearest = longest;
  for (int j : columns_) {
    const double pull = pull_[j];
    const bool is_free = iterate.face.is_free(j);
    slope -= pull * (is_free ? iterate.unclipped[j] : iterate.held_value(j));
    if (is_free) curvature += pull * pull;
    if (is_free || pull == 0 || iterate.lower[j] == iterate.upper[j] ||
        (iterate.face.columns[j] == kAtLower) != (pull > 0))
      continue;
    kinks_.push_back({(iterate.held_value(j) - iterate.unclipped[j]) / pull, pull * pull});
    nearest = smaller(nearest, kinks_.back().step);
  }
  const double step = slope > 0 ? walk(slope, curvature, longest) : -1;
  const bool moves = step >= 0 && step >= nearest && step < kInfinity;
  for (int j : columns_) {
    const double pull = std::exchange(pull_[j], 0);
    has_column_[j] = false;
    if (!moves) continue;
    const double value = iterate.unclipped[j] += step * pull;
    State& state = iterate.face.columns[j];
    if (iterate.lower[j] < iterate.upper[j] &&
        (state == kAtLower ? value > iterate.lower[j] : value < iterate.upper[j]))
      state = kFree;
  }
  for (const int* row = first; row != end && moves; ++row) {
    const double d = direction[*row];
    double& multiplier = iterate.multipliers[*row];
    iterate.travel = larger(iterate.travel, std::abs(step * d));
    if (const double stop = iterate.stop_of(*row, d); (stop - multiplier) / d <= step) {
      multiplier = stop;
      iterate.face.rows[*row] = kInactive;
    } else {
      iterate.move_multiplier(*row, step * d);
    }
  }
  return moves;
}

}  // namespace gpuproj
