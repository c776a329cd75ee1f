// Newton's method on the coupling rows of a table, from the caller's arrays to certified results:
// see table_share.cuh. It searches in float32, and closes the gaps in float64. A point that it
// leaves unfinished goes on to answers.cu.
#include "cuda/given.cuh"
#include "cuda/table_share.cuh"
#include "shared/coupled_newton.h"
#include "shared/one_row.h"

using namespace gpuproj;

namespace {

// It is the same in every thread of a point. Three vectors follow it in memory.
using State = CoupledState<float>;
constexpr int kStateEntries = 3;  // mirrored by gpuproj/_cuda/coupling.py
static_assert(sizeof(State) == kStateEntries * sizeof(double), "the state must fit");

// The passes of shared/one_row.h, for one thread on a row of the tiles.
template <class Real>
struct TileRow {
  __device__ Real x_at(int c, Real multiplier) const {
    return clip(y[c] + multiplier * a[c], lower[c], upper[c]);
  }

  __device__ SumsOf<Real> sums_at(Real multiplier) const {
    Real activity = 0, terms = 0, slope = 0;
#pragma unroll 4
    for (int c = 0; c < width; ++c) {
      const Real x = x_at(c, multiplier);
      activity += a[c] * x, terms += magnitude(a[c]) * magnitude(x);
      slope += lower[c] < x && x < upper[c] ? a[c] * a[c] : 0;
    }
    return {activity, terms, slope};
  }

  __device__ KinkOf<Real> next_kink(Real multiplier, Real side) const {
    Real distance = static_cast<Real>(infinity()), slope = 0;
    for (int c = 0; c < width; ++c) {
      const Real rate = side > 0 ? a[c] : -a[c];
      const Real way = (rate > 0 ? lower[c] : upper[c]) - (y[c] + multiplier * a[c]);
      if (way * rate >= 0 && magnitude(way) < distance * magnitude(rate) && lower[c] < upper[c])
        distance = way / rate, slope = rate * rate;
    }
    return {distance, slope};
  }

  int width;
  Real *y, *lower, *upper, *a;
};

class Point : TableShare {
 public:
  __device__ Point(const TableShare& share, const Model& model, const Given& all,
                   const Vectors& scratch, const Results& results, Arena shared)
      : TableShare(share),
        given_(model, all, point),
        results_(results),
        stored_(of(scratch, point)),
        stride_(2 * width + 1 + (triangle(width) + 1) / 2),
        multipliers_(shared.take(4 * width)),
        by_row_(shared.take(2 * t.rows_a_block)),
        tiles_(shared.take(4 * t.rows_a_block * pitch)),
        hessian_{reinterpret_cast<float*>(shared.next), width} {}

  __device__ State start() const {
    BlockPasses::each(
        3 * width, [&](int c) { multipliers_[c] = c < width ? start_of(t.coupling_rows[c]) : 0; });
    BlockPasses::each(rows, [&](int r) { multiplier_of(r) = start_of(t.table_rows[first + r]); });
    if (block == 0 && threadIdx.x == 0)
      given_.write_outcome(results_, infinity(), {kUnfinished, 0, 0, 0});
    return {kSearching};
  }

  __device__ State load(int round) const {
    copied(state_of(round) + kStateEntries, 3 * width, multipliers_);
    __syncthreads();
    return *reinterpret_cast<const State*>(state_of(round));
  }

  __device__ void store(int round, const State& state) const {
    if (block == 0) copied(multipliers_, 3 * width, state_of(round) + kStateEntries);
    if (block == 0 && threadIdx.x == 0) *reinterpret_cast<State*>(state_of(round)) = state;
  }

  // Solves this block's rows at the coupling multipliers, and leaves its partial sums.
  template <class Real>
  __device__ void sweep(int round, bool writes) const {
    const int cells = t.rows_a_block * pitch;
    Real* const tiles = reinterpret_cast<Real*>(tiles_);
    const TileRow<Real> all{width, tiles, tiles + cells, tiles + 2 * cells, tiles + 3 * cells};
    const Real pull = static_cast<Real>(multipliers_[smaller(column, width - 1)]);
    each_cell([&](int, int cell, int place) {
      const int j = t.variables[place];
      all.a[cell] = in_row<Real>(place);
      all.y[cell] = j < 0 ? 0 : given_.y.as<Real>(j) + pull * in_column<Real>(place);
      all.lower[cell] = j < 0 ? 0 : as_bound(given_.lower.as<Real>(j));
      all.upper[cell] = j < 0 ? 0 : as_bound(given_.upper.as<Real>(j));
    });
    ErrorBound<double> error;
    Real* const found = reinterpret_cast<Real*>(by_row_);
    BlockPasses::each(rows, [&](int r) {
      const int at = r * pitch;
      const TileRow<Real> row{width, all.y + at, all.lower + at, all.upper + at, all.a + at};
      solve_row(r, row, writes, error, found + 2 * r);
    });
    Real activity = 0, terms = 0, diagonal = 0;
    each_cell([&](int r, int cell, int place) {
      const Real x = all.x_at(cell, found[2 * r]), b = in_column<Real>(place);
      const float free = all.lower[cell] < x && x < all.upper[cell] ? in_column<float>(place) : 0;
      activity += b * x, terms += magnitude(b) * magnitude(x), diagonal += free * free;
      if (writes) return write_cell(place, x, found[2 * r], pull, found[2 * r + 1], error);
      const float share = *reinterpret_cast<float*>(found + 2 * r + 1);
      *reinterpret_cast<float*>(all.y + cell) = free * in_row<float>(place) * share;
    });
    double* const parts = parts_of(round) + block * stride_;
    add_by_column(activity, [&](int c, Real sum) { parts[c] = sum; });
    add_by_column(terms, [&](int c, Real sum) { parts[width + c] = sum; });
    if (writes) {
      double largest = error.value();
      BlockPasses::take_largest(largest);
      if (threadIdx.x == 0) parts[2 * width] = largest;
    } else {
      add_by_column(diagonal, [&](int c, Real sum) { all.a[c] = sum; });
      write_hessian(all.y, all.a, reinterpret_cast<float*>(parts + 2 * width + 1));
    }
    __syncthreads();
  }

  // Judges the last sweep, and moves the coupling multipliers.
  __device__ void step(int round, State& state) const {
    const double* const parts = parts_of(round);
    if (state.phase == kWriting) return conclude(parts, state);
    const CouplingRows coupling{{}, *this, parts, width};
    CoupledNewton<float, CouplingRows>(coupling, multipliers_, reinterpret_cast<float*>(tiles_))
        .step(state);
  }

 private:
  // The `Rows` of shared/coupled_newton.h, from the partial sums of a sweep.
  struct CouplingRows : BlockPasses {
    __device__ double lower(int c) const { return p.given_.row_lower[p.t.coupling_rows[c]]; }
    __device__ double upper(int c) const { return p.given_.row_upper[p.t.coupling_rows[c]]; }
    __device__ float squared_norm(int c) const { return p.t.rough_squares[c]; }
    __device__ double activity(int c) const { return p.total(parts + c, p.stride_); }
    __device__ double terms(int c) const { return p.total(parts + width + c, p.stride_); }

    __device__ static void share(float& sum, float& most) {
      Tally<float, 2, 1> tally{{sum, most}};
      tally.share_over_block();
      sum = tally.values[0], most = tally.values[1];
    }

    template <class Found>
    __device__ void solve(const float* shifts, float* values, Found found) const {
      const float* const hessians = reinterpret_cast<const float*>(parts + 2 * width + 1);
      each(triangle(width),
           [&](int k) { p.hessian_.entries[k] = p.total(hessians + k, p.stride_); });
      p.hessian_.factorize([&](int c) { return shifts[c]; });
      p.hessian_.solve(values, found);
    }

    const Point& p;
    const double* parts;
    int width;
  };

  template <class Real>
  __device__ Real in_row(int place) const {
    return sizeof(Real) == sizeof(float) ? t.rough_row_entries[place] : Real(t.row_entries[place]);
  }

  template <class Real>
  __device__ Real in_column(int place) const {
    return sizeof(Real) == sizeof(float) ? t.rough_column_entries[place]
                                         : Real(t.column_entries[place]);
  }

  // Two of each take turns.
  __device__ double* state_of(int round) const {
    return stored_ + round % 2 * (kStateEntries + 3 * width + t.blocks * stride_);
  }
  __device__ double* parts_of(int round) const {
    return state_of(round) + kStateEntries + 3 * width;
  }

  __device__ double& multiplier_of(int r) const {
    return given_.multipliers_in(results_)[t.table_rows[first + r]];
  }

  __device__ double start_of(int i) const {
    const double start = given_.start.or_zero(i);
    return is_finite(start) ? admissible(start, given_.row_lower[i], given_.row_upper[i]) : 0;
  }

  // Leaves the multiplier, and then the largest x if it `writes`, or else a float: the inverse root
  // of the row's slope, where it holds.
  template <class Real>
  __device__ void solve_row(int r, const TileRow<Real>& row, bool writes, ErrorBound<double>& error,
                            Real* found) const {
    const int i = t.table_rows[first + r];
    const double least = given_.row_lower[i], most = given_.row_upper[i];
    Real multiplier = static_cast<Real>(multiplier_of(r));
    SumsOf<Real> sums;
    int steps = 0;
    // Where it fails, the sums are still those of some multiplier, and the error will tell.
    find_multiplier<Real>(row, least, most, multiplier, sums, steps);
    multiplier_of(r) = found[0] = multiplier;
    if (!writes) {
      const float slope = static_cast<float>(sums.slope);
      const bool holds = slope > 0 && (multiplier != 0 || least == most);
      *reinterpret_cast<float*>(found + 1) = holds ? 1 / sqrtf(slope) : 0;
      return;
    }
    sums = row.sums_at(multiplier);
    error.add_row(multiplier, sums.activity, sums.terms, least, most);
    error.add(!(least <= most), 0);
    given_.write_row(results_, i, multiplier);
    found[1] = 0;
    for (int c = 0; c < width; ++c) found[1] = larger(found[1], magnitude(row.x_at(c, found[0])));
  }

  __device__ void write_cell(int place, double x, double of_row, double of_column, double scale,
                             ErrorBound<double>& error) const {
    const int j = t.variables[place];
    if (j < 0) return;
    const double a = of_row * t.row_entries[place], b = of_column * t.column_entries[place];
    error.add_column(x, given_.y[j], a + b, magnitude(a) + magnitude(b), given_.lower[j],
                     given_.upper[j], scale);
    error.add(!is_finite(given_.y[j]), 0);
    given_.write_x(results_, j, x);
  }

  __device__ void conclude(const double* parts, State& state) const {
    state.phase = kOver;
    if (block != 0) return;
    ErrorBound<double> bound;
    BlockPasses::each(width, [&](int c) {
      const int i = t.coupling_rows[c];
      const double least = given_.row_lower[i], most = given_.row_upper[i];
      bound.add_row(multipliers_[c], total(parts + c, stride_), total(parts + width + c, stride_),
                    least, most);
      bound.add(!(least <= most), 0);
      given_.write_row(results_, i, multipliers_[c]);
    });
    double error = larger(bound.value(), largest(parts + 2 * width, stride_));
    BlockPasses::take_largest(error);
    if (threadIdx.x == 0) given_.write_outcome(results_, error, {kUnfinished, 0, state.steps, 0});
  }

  const GivenPoint given_;
  const Results& results_;
  double* const stored_;
  const int stride_;           // of a block's activities, terms, error and Hessian
  double* const multipliers_;  // and the rest of the method's memory
  double *const by_row_, *const tiles_;
  const PackedFactor<float> hessian_;
};

}  // namespace

// It takes the rounds from `first` up to `end`: all of them, or one if a point has several blocks.
GPUPROJ_LARGE_KERNEL solve_coupled(Coupling tables, Model model, Given all, Vectors scratch,
                                   Results results, int first, int end) {
  Arena shared{shared_memory()};
  const TableShare share(tables, shared);
  const Point point(share, model, all, scratch, results, shared);
  State state = first ? point.load(first - 1) : point.start();
  for (int round = first; round < end && state.phase != kOver; ++round) {
    if (round) point.step(round - 1, state);
    if (state.phase == kSearching) point.sweep<float>(round, false);
    if (state.phase == kClosing || state.phase == kWriting)
      point.sweep<double>(round, state.phase == kWriting);
  }
  if (tables.blocks > 1) point.store(first, state);
}
