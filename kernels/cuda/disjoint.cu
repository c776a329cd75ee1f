// Boxes, simplices and knapsacks, in one launch from the caller's arrays to certified results.
#include "cuda/given.cuh"
#include "shared/one_row.h"

using namespace gpuproj;

namespace {

template <class Team>
struct Row {
  struct Variable {
    int j;
    double a, along, y, lower, upper;
  };

  template <class Visit>
  __device__ void each(Visit visit) const {
    const Pattern& pattern = given.model.pattern;
    for (int p = pattern.row_starts[i] + Team::first(); p < pattern.row_starts[i + 1];
         p += Team::stride()) {
      const int j = pattern.entry_columns[p];
      const double a = given.entries[p], y = has_moved ? moved_y[j] : given.y[j];
      visit(Variable{j, a, a * given.inverse_weight(j), y, given.lower[j], given.upper[j]});
    }
  }

  __device__ RowSums sums_at(double multiplier) const {
    Tally<double, 3, 3> sums{};
    each([&](const Variable& v) {
      const double x = row_x(v.y, multiplier, v.along, v.lower, v.upper);
      sums.merge(0, v.a * x);
      sums.merge(1, magnitude(v.a * x));
      sums.merge(2, v.lower < x && x < v.upper ? v.a * v.along : 0);
    });
    Team::share(sums);
    return {sums.values[0], sums.values[1], sums.values[2]};
  }

  __device__ Kink next_kink(double multiplier, double side) const {
    Kink kink{infinity(), 0};
    each([&](const Variable& v) {
      add_kink(kink, v.a, v.along, v.y, v.lower, v.upper, multiplier, side);
    });
    Tally<double, 1, 0> nearest{{-kink.distance}};
    Team::share(nearest);
    Tally<double, 1, 0> slope{{kink.distance == -nearest.values[0] ? kink.slope : 0}};
    Team::share(slope);
    return {-nearest.values[0], slope.values[0]};
  }

  __device__ void move_origin(double multiplier) {
    each([&](const Variable& v) { moved_y[v.j] = fused(multiplier, v.along, v.y); });
    has_moved = true;
  }

  const GivenPoint& given;
  int i;
  double* moved_y;
  bool has_moved = false;
};

// Returns its steps.
template <class Team>
__device__ int project_row(Row<Team> row, const Results& results, bool may_solve,
                           ErrorBound<double>& error) {
  const GivenPoint& given = row.given;
  const double least = given.row_lower[row.i], most = given.row_upper[row.i];
  double multiplier = given.start.or_zero(row.i), last = 0;
  int steps = 0;
  if (!may_solve || !solve_one_row(row, least, most, multiplier, last, steps)) {
    multiplier = last = 0;
    row.has_moved = false;
  }
  row.each([&](const typename Row<Team>::Variable& v) {
    const double x = row_x(v.y, last, v.along, v.lower, v.upper);
    if (row.has_moved) add_drift(error, x, given.y[v.j], multiplier * v.along, v.lower, v.upper);
    given.write_x(results, v.j, x);
  });
  const RowSums sums = row.sums_at(last);
  error.add_row(multiplier, sums.activity, sums.terms, least, most);
  if (Team::first() == 0) given.multipliers_in(results)[row.i] = multiplier;
  return steps;
}

// A team takes the point, and each of its rows goes to the same team or to one thread.
template <class Team, class RowTeam>
__device__ void project(const GivenPoint& given, const Vectors& scratch, const Results& results,
                        bool may_solve) {
  ErrorBound<double> error;
  int steps = 0;
  if (Team::first() == 0) given.write_steps(results.reports, 0);
  if (!given.is_valid<Team>()) return given.write_invalid<Team>(results);
  for (int i = Team::first() / RowTeam::stride(); i < given.m;
       i += Team::stride() / RowTeam::stride())
    steps += project_row<RowTeam>({given, i, of(scratch, given.point)}, results, may_solve, error);
  for (int k = Team::first(); k < given.model.loose_count; k += Team::stride()) {
    const int j = given.model.loose_columns[k];
    given.write_x(results, j, clip(given.y[j], given.lower[j], given.upper[j]));
  }
  Tally<double, 2, 1> tally{
      {RowTeam::first() == 0 ? static_cast<double>(steps) : 0, error.value()}};
  Team::share(tally);
  if (Team::first() != 0) return;
  given.write_steps(results.reports, static_cast<int>(tally.values[0]));
  given.write_error(results, tally.values[1]);
}

}  // namespace

GPUPROJ_KERNEL thread_a_point(Model model, Given all, Vectors scratch, Results results,
                              int may_solve) {
  const int point = blockIdx.x * blockDim.x + threadIdx.x;
  if (point < all.count)
    project<OneThread, OneThread>({model, all, point}, scratch, results, may_solve);
}

GPUPROJ_KERNEL thread_a_row(Model model, Given all, Vectors scratch, Results results,
                            int may_solve) {
  project<WholeBlock, OneThread>(GivenPoint(model, all, blockIdx.x), scratch, results, may_solve);
}

GPUPROJ_KERNEL block_a_row(Model model, Given all, Vectors scratch, Results results,
                           int may_solve) {
  project<WholeBlock, WholeBlock>(GivenPoint(model, all, blockIdx.x), scratch, results, may_solve);
}
