#include "cpu/calls/direct.h"

#include "cpu/routes/special.h"
#include "cpu/routes/switches.h"

namespace gpuproj {
namespace {

// The active set method for small polyhedra needs no set-up. `python -m bench matrices` and
// `rivals` have cases on both sides of these. They are a tile's work, up to which no route beats
// it.
constexpr double kSmallAlways = 1.5e5, kSmallWithOwnMatrices = 2e6, kSmallForLonePoints = 4e4;
constexpr double kRouteSetUp = 8e6;  // with its pilot
// It takes a step for each equality of each point, where a route handles them once for all. So its
// work counts this many times more where every variable has one.
constexpr double kEqualityHandicap = 4;
constexpr int kMostSmallVariables = 128;
constexpr int kShortRow = 24, kMostTileVariables = 2000;  // for disjoint rows to run in lanes

// Whether row i is c (x[i + 1] - x[i]), with a bound of zero on one side, in a common box.
bool is_isotonic(const Problem& problem, const Bounds& bounds) {
  const Sparse& rows = problem.rows;
  if (problem.n() != problem.m() + 1) return false;
  for (int i = 0; i < problem.m(); ++i) {
    if (rows.count(i) != 2 || rows.index[2 * i] != i || rows.index[2 * i + 1] != i + 1 ||
        rows.value[2 * i] != -rows.value[1] || rows.value[2 * i + 1] != rows.value[1])
      return false;
  }
  for (const auto* side : bounds.sides()) {
    if (std::count(side->begin(), side->end(), side->front()) != side->end() - side->begin())
      return false;
  }
  const double least = bounds.row_lower[0], most = bounds.row_upper[0];
  return (least == 0 && most == kInfinity) || (least == -kInfinity && most == 0);
}

std::optional<Direct> small_kernel(const Problem& problem, const Bounds& bounds,
                                   const Terms& terms) {
  const double m = problem.m(), n = problem.n(), entries = problem.rows.entries();
  if (n > kMostSmallVariables) return {};
  Direct small{Direct::Kernel::kSmall, Stage::kSmall};
  if (terms.has_metric) return small;
  double equalities = 0;
  for (int i = 0; i < m && !terms.has_entries && !terms.has_weights; ++i)
    equalities += bounds.row_lower[i] == bounds.row_upper[i];
  const double tile = (n + 4) * (entries + 12 * (m + n) + 2 * n * n);
  const double work = tile * (1 + kEqualityHandicap * std::min(equalities / n, 1.0));
  if (work > (terms.has_entries && 4 * entries > m * n ? kSmallWithOwnMatrices : kSmallAlways))
    small.most_points = 8 * std::floor(kRouteSetUp / (2 * work));
  if (small.most_points < 1) return {};
  small.fewest_points = tile > kSmallForLonePoints && !terms.has_entries ? 3 : 0;
  return small;
}

}  // namespace

std::optional<Direct> choose_direct(const Problem& problem, const Bounds& bounds,
                                    const Terms& terms, bool has_shared_weights) {
  using Kernel = Direct::Kernel;
  if (!switches.direct_kernels || (terms.has_penalty && problem.m())) return {};
  if (terms.has_metric) return terms.has_cost ? std::nullopt : small_kernel(problem, bounds, terms);
  if (!problem.m()) return Direct{Kernel::kBox, Stage::kBox};
  if (!terms.has_entries && has_disjoint_rows(problem)) {
    const bool is_short =
        problem.n() <= std::min<double>(1.0 * kShortRow * problem.m(), kMostTileVariables);
    const Kernel by_row = switches.shortlist ? Kernel::kSimplex : Kernel::kDisjointRows;
    return Direct{is_short && switches.short_rows ? Kernel::kShortRows : by_row,
                  Stage::kDisjointRows};
  }
  if (!terms.has_entries && !terms.has_weights && !has_shared_weights &&
      is_isotonic(problem, bounds))
    return Direct{Kernel::kIsotonic, Stage::kChains};
  std::optional<Direct> small = small_kernel(problem, bounds, terms);
  if (!switches.table || terms.has_entries || terms.has_weights || has_shared_weights ||
      (small && small->most_points == kInfinity))
    return small;
  std::optional<VariableTable> table = find_table(problem);
  if (!table) return small;
  return Direct{Kernel::kTable, Stage::kTable, kInfinity, 0, std::move(table)};
}

bool Direct::suits(const CallRules& call) const {
  if (kernel == Kernel::kIsotonic && call.has_own_bounds) return false;
  if (kernel == Kernel::kTable) return table->beats_lanes(call.count);
  // A route's set-up also serves later calls, and a route can use a start.
  const bool is_one_off = call.is_last && !call.has_start;
  return (most_points == kInfinity && call.count >= fewest_points) ||
         (is_one_off && call.count <= most_points);
}

int Direct::solve(const Lanes& lanes, const Problem& problem, const Sweep& sweep) const {
  const int count = sweep.given.count;
  const auto left = [&] {
    const Answers::Status* const status = sweep.answers.status;
    return count - static_cast<int>(std::count(status, status + count, Answers::kSolved));
  };
  if (kernel == Kernel::kBox) sweep_box(problem, sweep);
  if (kernel == Kernel::kIsotonic) sweep_isotonic(problem, sweep);
  if (kernel == Kernel::kTable) sweep_table(problem, *table, sweep);
  if (kernel == Kernel::kSimplex) sweep_simplex(problem, sweep);
  if (kernel == Kernel::kSmall || kernel == Kernel::kShortRows)
    lanes.for_points(count).solve_small(problem, sweep, kernel == Kernel::kShortRows);
  if (stage == Stage::kDisjointRows && left()) sweep_disjoint_rows(problem, sweep);
  return left();
}

}  // namespace gpuproj
