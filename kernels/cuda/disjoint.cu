// Boxes, simplices and knapsacks, in one launch from the caller's arrays to certified results.
//
// Where it has workspace, a block reads its points once, and x takes the place of y there.
#include "cuda/row_passes.cuh"

using namespace gpuproj;

namespace {

// One point. A `Team` takes it, and each of its rows goes to the same team or to one thread.
template <class Team, class RowTeam>
struct Projection {
  template <class Visit>
  __device__ void each_row(Visit visit) const {
    for (int i = Team::first() / RowTeam::stride(); i < given.m;
         i += Team::stride() / RowTeam::stride())
      visit(i, Row<RowTeam>(given, i, moved_y));
  }

  __device__ void put_x(int j, double x) const {
    write(own_x, j, given.rounded(j, x, own_x.is_single));
  }

  __device__ void put_no_x() const {
    for (int j = Team::first(); j < given.n; j += Team::stride()) write(own_x, j, not_a_number());
  }

  __device__ void project_row(int i, Row<RowTeam>& row, bool may_solve, ErrorBound<double>& error,
                              int& steps) const {
    const double least = given.row_lower[i], most = given.row_upper[i];
    double multiplier = given.start.or_zero(i), last = 0;
    if (!may_solve || !solve_one_row(row, least, most, multiplier, last, steps)) {
      multiplier = last = 0;
      row.has_moved = false;
    }
    Tally<double, 2, 2> sums{};
    row.each([&](const Variable<double>& v) {
      const double x = x_at(v, last);
      if (row.has_moved) add_drift(error, x, given.y[v.j], multiplier * v.along, v.lower, v.upper);
      sums.merge(0, v.a * x), sums.merge(1, magnitude(v.a * x));
      put_x(v.j, x);
    });
    RowTeam::share(sums);
    error.add_row(multiplier, sums.values[0], sums.values[1], least, most);
    if (RowTeam::first() == 0) given.write_row(results, i, multiplier);
  }

  // By what share of its size the bounds keep a row from its lower bound, or with -1 its upper.
  __device__ double shortfall_of(int i, const Row<RowTeam>& row, double side) const {
    Tally<double, 2, 2> sums{};
    row.each([&](const Variable<double>& v) {
      const double term = v.a == 0 ? 0 : v.a * (side * v.a > 0 ? v.upper : v.lower);
      sums.merge(0, term), sums.merge(1, magnitude(term));
    });
    RowTeam::share(sums);
    const double bound = side > 0 ? given.row_lower[i] : given.row_upper[i];
    const double size = larger(sums.values[1], magnitude(bound));
    return is_finite(size) ? share_of(side * (bound - sums.values[0]), size) - 1e-13 : 0;
  }

  // Where the set is empty it writes the ray, which has a 1 for each row that is out of reach.
  __device__ double prove_empty() const {
    Tally<double, 1, 0> largest{};
#pragma unroll 1
    for (int writes = 0; writes < 2; ++writes) {
      each_row([&](int i, const Row<RowTeam>& row) {
        double part = 0;
#pragma unroll 1
        for (int side = -1; side < 2; side += 2) {
          const double shortfall = shortfall_of(i, row, side);
          if (shortfall > results.tol) largest.merge(0, shortfall), part = side;
        }
        if (writes && RowTeam::first() == 0) given.write_ray(results, i, part);
      });
      Team::share(largest);
      if (largest.values[0] == 0) return 0;
    }
    put_no_x();
    return largest.values[0];
  }

  __device__ void run(bool may_solve) const {
    if (!given.is_valid<Team>()) {
      put_no_x();
      for (int i = Team::first(); i < given.m; i += Team::stride())
        given.write_row(results, i, not_a_number());
      if (Team::first() == 0) given.write_outcome(results, infinity(), {kInvalidInput, 0, 0, 0});
      return;
    }
    ErrorBound<double> error;
    int steps = 0;
    each_row([&](int i, Row<RowTeam> row) { project_row(i, row, may_solve, error, steps); });
    for (int k = Team::first(); k < given.model.loose_count; k += Team::stride()) {
      const int j = given.model.loose_columns[k];
      put_x(j, clip(given.y[j], given.lower[j], given.upper[j]));
    }
    Tally<double, 2, 1> tally{{RowTeam::first() == 0 ? double(steps) : 0, error.value()}};
    Team::share(tally);
    const double shortfall = tally.values[1] <= results.tol ? 0 : prove_empty();
    if (Team::first() != 0) return;
    given.write_outcome(
        results, shortfall > 0 ? infinity() : tally.values[1],
        {shortfall > 0 ? kInfeasible : kUnfinished, 0, int(tally.values[0]), float(shortfall)});
  }

  const GivenPoint& given;
  const Results& results;
  double* moved_y;
  Output own_x;
};

// Where y is staged, x goes there first. A y that the points share is never staged.
__device__ Output place_of_x(const GivenPoint& given, const Results& results, bool in_shared) {
  const Vector x =
      in_shared ? given.y : Vector({results.x.data, given.n, results.x.is_single}, given.point);
  return {const_cast<void*>(x.data), x.is_single};
}

template <class RowTeam>
__device__ void project_by_block(const Model& model, const Given& all, const Vectors& scratch,
                                 const Results& results, bool may_solve, bool in_shared) {
  Arena workspace{shared_memory()};
  in_shared = in_shared && all.y.stride;
  const GivenPoint& given = block_point(model, all, workspace, in_shared);
  const Output x = place_of_x(given, results, in_shared);
  Projection<WholeBlock, RowTeam>{given, results, of(scratch, given.point), x}.run(may_solve);
  __syncthreads();
  const Share share(all.count, 1);
  share.each(in_shared ? given.n : 0,
             [&](int, int j) { write(results.x, share.place(given.n, 0, j), given.y[j]); });
}

}  // namespace

GPUPROJ_KERNEL thread_a_point(Model model, Given all, Vectors scratch, Results results,
                              int may_solve, int in_shared) {
  const Share share(all.count, blockDim.x);
  const int own = threadIdx.x, point = share.first + own, n = model.pattern.n;
  Arena workspace{shared_memory()};
  in_shared = in_shared && all.y.stride;
  const Given& tables = staged(all, model.pattern, share, workspace, in_shared);
  if (own < share.count) {
    const GivenPoint given(model, tables, point, in_shared ? own : point);
    const Output x = place_of_x(given, results, in_shared);
    Projection<OneThread, OneThread>{given, results, of(scratch, point), x}.run(may_solve);
  }
  __syncthreads();
  share.each(in_shared ? n : 0,
             [&](int k, int j) { write(results.x, share.place(n, k, j), Vector(tables.y, k)[j]); });
}

GPUPROJ_KERNEL thread_a_row(Model model, Given all, Vectors scratch, Results results, int may_solve,
                            int in_shared) {
  project_by_block<OneThread>(model, all, scratch, results, may_solve, in_shared);
}

// If it `follows` long_rows.cu, it takes only what that has not solved.
GPUPROJ_LARGE_KERNEL block_a_row(Model model, Given all, Vectors scratch, Results results,
                                 int may_solve, int in_shared, int follows) {
  if (follows && report_of(results.reports, blockIdx.x).status == kSolved) return;
  project_by_block<WholeBlock>(model, all, scratch, results, may_solve, in_shared);
}
