#include "cpu/routes/multilevel.h"

#include "cpu/routes/general.h"
#include "cpu/routes/switches.h"
#include "cpu/routes/tables.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

using Groups = std::vector<std::vector<int>>;

template <class Value>
std::vector<Value> picked(const std::vector<Value>& values, const std::vector<int>& places) {
  std::vector<Value> found;
  for (int place : places) found.push_back(values[place]);
  return found;
}

// Those rows, in groups that share no variable. Small blocks share a group.
Groups independent_groups(const Problem& problem, const std::vector<int>& rows) {
  const Blocks blocks(problem.rows.reordered(rows));
  std::vector<long long> entries_before(blocks.count + 1);
  for (std::size_t k = 0; k < rows.size(); ++k)
    entries_before[blocks.of_row[k] + 1] += problem.rows.count(rows[k]);
  std::partial_sum(entries_before.begin(), entries_before.end(), entries_before.begin());
  Groups groups(entries_before.back() / switches.leaf_entries + 1);
  for (std::size_t k = 0; k < rows.size(); ++k)
    groups[entries_before[blocks.of_row[k]] / switches.leaf_entries].push_back(rows[k]);
  groups.erase(std::remove(groups.begin(), groups.end(), std::vector<int>()), groups.end());
  return groups;
}

// The rows under the top of the elimination tree: those whose subtree is at most half of it.
std::vector<int> rows_below_separator(const Analysis& analysis) {
  const std::vector<int> parents = analysis.parents();
  std::vector<std::size_t> sizes(parents.size(), 1);
  std::vector<int> rows;
  for (std::size_t node = 0; node < parents.size(); ++node) {
    if (parents[node] >= 0) sizes[parents[node]] += sizes[node];
    if (sizes[node] <= parents.size() / 2) rows.push_back(analysis.order[node]);
  }
  std::sort(rows.begin(), rows.end());
  return rows;
}

// Some rows, with the variables that they touch, as a problem with a route of its own.
struct Part {
  Part(const Rows& whole, std::vector<int> group, OwnedRoute (*choose)(const Rows&))
      : rows(std::move(group)) {
    Sparse matrix = whole.problem.rows.reordered(rows);
    columns = matrix.index;
    std::sort(columns.begin(), columns.end());
    columns.erase(std::unique(columns.begin(), columns.end()), columns.end());
    for (int& j : matrix.index)
      j = static_cast<int>(std::lower_bound(columns.begin(), columns.end(), j) - columns.begin());
    matrix.width = static_cast<int>(columns.size());
    problem = Problem(std::move(matrix), picked(whole.problem.to_given, rows),
                      picked(whole.problem.to_unit, rows));
    const Bounds& all = whole.bounds;
    const Bounds bounds{picked(all.row_lower, rows), picked(all.row_upper, rows),
                        picked(all.lower, columns), picked(all.upper, columns)};
    route = choose({problem, bounds, picked(whole.is_bounded, columns), whole.lanes});
  }

  std::vector<int> rows, columns;
  Problem problem{{}, {}, {}};
  OwnedRoute route;
};

class MultilevelRoute : public Route {
 public:
  // `top` solves the whole, if the groups leave out a separator. Otherwise it is null.
  MultilevelRoute(const Rows& rows, Groups groups, OwnedRoute (*choose)(const Rows&),
                  OwnedRoute top)
      : problem_(rows.problem), top_(std::move(top)) {
    name = "multilevel";
    calls_blas = top_ && top_->calls_blas;
    for (std::vector<int>& group : groups) {
      const Route& route = *parts_.emplace_back(rows, std::move(group), choose).route;
      pilot_points = larger(pilot_points, route.pilot_points);
      calls_blas |= route.calls_blas;
    }
  }

  void solve(const Work& work, Memory& memory) const override {
    const Points& points = work.points;
    memory.parts.resize(parts_.size() + 1);
    // A point ends as its worst part does.
    std::vector<Outcome> worst(points.outcome, points.outcome + points.count);
    for (int point = 0; point < points.count; ++point) {
      if (worst[point] == kPending) worst[point] = kFinished;
      for (int j = 0; j < problem_.n(); ++j)
        points.x[point][j] =
            clip(points.y[point][j], points.lower[point][j], points.upper[point][j]);
    }
    for (std::size_t k = 0; k < parts_.size(); ++k) {
      if (work.stop->requested()) return;
      solve_part(parts_[k], work, memory.parts[k], worst);
    }
    if (!top_) std::copy(worst.begin(), worst.end(), points.outcome);
    if (top_ && work.pending()) {
      Work warm = work;
      warm.is_warm = true;
      for (int point = 0; point < points.count; ++point) {
        if (points.outcome[point] == kPending) work.stages[point] = Stage::kNone;
      }
      top_->solve(warm, memory.parts.back());
    }
    memory.work_per_point = 1;
    for (const Memory& own : memory.parts) memory.work_per_point += own.work_per_point;
  }

 private:
  void solve_part(const Part& part, const Work& whole, Memory& memory,
                  std::vector<Outcome>& worst) const {
    const Points& all = whole.points;
    Tables tables;
    std::vector<Outcome> outcomes(all.outcome, all.outcome + all.count);
    std::vector<Stage> stages(all.count);
    Work work = whole;
    change_tables(work.points, [&](auto table, bool is_by_row) {
      const std::vector<int>& places = is_by_row ? part.rows : part.columns;
      return tables.like(table, all.count, static_cast<int>(places.size()),
                         [&](int point, int k) { return table[point][places[k]]; });
    });
    work.points.outcome = outcomes.data();
    work.stages = stages.data();
    part.route->solve(work, memory);
    for (int point = 0; point < all.count; ++point) {
      if (all.outcome[point] != kPending) continue;
      const Outcome outcome = outcomes[point];
      const bool is_open = outcome == kPending || worst[point] == kPending;
      worst[point] = is_open ? kPending : larger(worst[point], outcome);
      if (outcome == kEmpty) {  // one empty part proves the whole empty, by its own ray alone
        worst[point] = all.outcome[point] = kEmpty;
        std::fill_n(all.multipliers[point], problem_.m(), 0);
      }
      for (std::size_t k = 0; k < part.columns.size(); ++k)
        all.x[point][part.columns[k]] = work.points.x[point][k];
      for (std::size_t k = 0; k < part.rows.size(); ++k)
        all.multipliers[point][part.rows[k]] = work.points.multipliers[point][k];
      whole.stages[point] = larger(whole.stages[point], stages[point]);
    }
  }

  const Problem& problem_;
  std::deque<Part> parts_;  // which never move, since their routes refer to their problems
  const OwnedRoute top_;
};

}  // namespace

OwnedRoute independent_blocks_route(const Rows& rows, OwnedRoute (*choose)(const Rows&)) {
  const Problem& problem = rows.problem;
  if (problem.rows.entries() <= 4 * switches.leaf_entries || problem.blocks.count <= 2)
    return nullptr;
  std::vector<int> all(problem.m());
  std::iota(all.begin(), all.end(), 0);
  Groups groups = independent_groups(problem, all);
  for (const std::vector<int>& group : groups) {
    if (group.size() > 0.75 * problem.m()) return nullptr;
  }
  return std::make_unique<MultilevelRoute>(rows, std::move(groups), choose, nullptr);
}

OwnedRoute separator_route(const Rows& rows) {
  auto top = std::make_unique<GeneralRoute>(rows.problem, rows.lanes, false);
  if (rows.problem.rows.entries() < 2 * switches.leaf_entries) return top;
  Groups groups = independent_groups(rows.problem, rows_below_separator(*top->structure.analysis));
  if (groups.size() < 2) return top;
  return std::make_unique<MultilevelRoute>(rows, std::move(groups), separator_route,
                                           std::move(top));
}

}  // namespace gpuproj
