// Working copies of a chunk's tables.
#pragma once

#include <deque>

#include "cpu/routes/work.h"

namespace gpuproj {

// It owns the tables that it makes.
class Tables {
 public:
  PerPoint<double> zeros(int count, std::ptrdiff_t width) {
    return {memory_.emplace_back(count * width).data(), width};
  }

  // A table of entry(point, k). Where `source` is absent or shared by all points, so is this.
  template <class Value, class Entry>
  PerPoint<double> like(PerPoint<Value> source, int count, int width, Entry entry) {
    if (!source.data) return {nullptr, 0};
    count = source.stride ? count : 1;
    const PerPoint<double> table = zeros(count, width);
    for (int point = 0; point < count; ++point) {
      for (int k = 0; k < width; ++k) table[point][k] = entry(point, k);
    }
    return {table.data, source.stride ? width : 0};
  }

 private:
  std::deque<std::vector<double>> memory_;
};

// Replaces each table of the points, other than their entries, by change(table, is_by_row).
template <class Change>
void change_tables(Points& points, Change change) {
  for (auto* table : {&points.y, &points.lower, &points.upper}) *table = change(*table, false);
  for (auto* table : {&points.row_lower, &points.row_upper, &points.penalty})
    *table = change(*table, true);
  points.x = change(points.x, false);
  points.multipliers = change(points.multipliers, true);
}

// Runs solve(work) on some of a chunk's points, as a chunk of their own, and copies back what has
// happened to them.
template <class Solve>
void solve_among(const Work& whole, const Problem& problem, const std::vector<int>& chosen,
                 Solve solve) {
  const int count = static_cast<int>(chosen.size()), m = problem.m(), n = problem.n();
  const Points& all = whole.points;
  Tables tables;
  const auto gathered = [&](PerPoint<const double> table, int width) {
    return tables.like(table, count, width, [&](int at, int k) { return table[chosen[at]][k]; });
  };
  std::vector<Outcome> outcomes;
  std::vector<Stage> stages;
  std::vector<std::int32_t> counters(count * kCounters);
  for (int point : chosen)
    outcomes.push_back(all.outcome[point]), stages.push_back(whole.stages[point]);
  Work part = whole;
  Points& own = part.points;
  change_tables(own,
                [&](auto table, bool is_by_row) { return gathered(table, is_by_row ? m : n); });
  own.count = count;
  own.entries = gathered(all.entries, problem.rows.entries());
  own.size = gathered({all.size, 1}, 1).data;
  own.outcome = outcomes.data();
  own.counters = {counters.data(), kCounters};
  part.stages = stages.data();
  solve(part);
  for (int at = 0; at < count; ++at) {
    const int point = chosen[at];
    std::copy_n(own.x[at], n, all.x[point]);
    std::copy_n(own.multipliers[at], m, all.multipliers[point]);
    for (int k = 0; k < kCounters; ++k) all.counters[point][k] += own.counters[at][k];
    all.outcome[point] = outcomes[at];
    whole.stages[point] = stages[at];
  }
}

}  // namespace gpuproj
