// Newton's method on the coupling rows of a table, from the caller's arrays to certified results:
// see table_share.cuh. It searches in float32, and closes the gaps in float64. A point that it
// leaves unfinished goes on to answers.cu.
#include "cuda/given.cuh"
#include "cuda/table_share.cuh"
#include "shared/one_row.h"

using namespace gpuproj;

namespace {

enum Phase : int { kSearching, kClosing, kWriting, kOver };

// Gaps over their rows' terms: where float32 ends, rounding, and where steps in vain may end.
constexpr float kRoughGap = 3e-6f, kExactGap = 2e-14f, kCloseGap = 1e-11f;
constexpr float kLeastShift = 2e-6f;    // of a row's squared norm. Float32 cannot factor with less.
constexpr float kMostOvershoot = 0.7f;  // of a step's first slope, that its last may be below zero

// It is the same in every thread of a point. Three vectors follow it in memory.
struct State {
  int phase, steps;
  float slope, damping, gap;  // of the move on trial; the slope is zero if there is none
  int has_shortened;
};
constexpr int kStateEntries = 3;  // mirrored by gpuproj/_cuda/coupling.py
static_assert(sizeof(State) == kStateEntries * sizeof(double), "the state must fit");

// The passes of shared/one_row.h, for one thread on a row of the tiles.
template <class Real>
struct TileRow {
  __device__ Real x_at(int c, Real multiplier) const {
    return clip(y[c] + multiplier * a[c], lower[c], upper[c]);
  }

  __device__ RowSums sums_at(double multiplier) const {
    Real activity = 0, terms = 0, slope = 0;
#pragma unroll 4
    for (int c = 0; c < width; ++c) {
      const Real x = x_at(c, static_cast<Real>(multiplier));
      activity += a[c] * x, terms += magnitude(a[c]) * magnitude(x);
      slope += lower[c] < x && x < upper[c] ? a[c] * a[c] : 0;
    }
    return {activity, terms, slope};
  }

  __device__ Kink next_kink(double multiplier, double side) const {
    Real distance = static_cast<Real>(infinity()), slope = 0;
    for (int c = 0; c < width; ++c) {
      const Real rate = side > 0 ? a[c] : -a[c];
      const Real way =
          (rate > 0 ? lower[c] : upper[c]) - (y[c] + static_cast<Real>(multiplier) * a[c]);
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
        multipliers_(shared.take(3 * width)),
        move_(multipliers_ + width),
        earlier_(move_ + width),
        by_column_(shared.take(width)),
        by_row_(shared.take(2 * t.rows_a_block)),
        tiles_(shared.take(4 * t.rows_a_block * pitch)),
        hessian_{reinterpret_cast<float*>(shared.next), width} {}

  __device__ State start() const {
    BlockPasses::each(width, [&](int c) {
      multipliers_[c] = start_of(t.coupling_rows[c]), move_[c] = earlier_[c] = 0;
    });
    BlockPasses::each(rows, [&](int r) { multiplier_of(r) = start_of(t.table_rows[first + r]); });
    if (block == 0 && threadIdx.x == 0)
      given_.write_outcome(results_, infinity(), {kUnfinished, 0, 0, 0});
    return {kSearching, 0, 0, 0.1f, 1, false};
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
    Tally<float, 2, 1> tally{};
    BlockPasses::each(width, [&](int c) {
      const double activity = by_column_[c] = total(parts + c, stride_);
      const float terms = static_cast<float>(total(parts + width + c, stride_)),
                  gap = magnitude(gap_of(c));
      if (state.slope > 0) tally.merge(0, static_cast<float>(move_[c] * (activity - earlier_[c])));
      tally.merge(1, gap == 0 ? 0 : gap < terms ? gap / terms : 1);
    });
    tally.share_over_block();
    const float fall = tally.values[0], gap = tally.values[1];
    ++state.steps;
    const bool is_spent =
        gap > 0.5f * state.gap && gap < (state.phase == kSearching ? 100 * kRoughGap : kCloseGap);
    if (is_spent || gap <= (state.phase == kSearching ? kRoughGap : kExactGap)) {
      // Float32 still gives a step, but no fair test of it.
      if (++state.phase == kClosing) take_newton_step(parts, state, gap);
      state.slope = 0, state.gap = 1;
    } else if (fall > (1 + kMostOvershoot) * state.slope) {
      shorten(state, clip(state.slope / fall, 0.1f, 0.6f));
    } else {
      state.damping = smaller(state.damping * (state.has_shortened ? 4 : 0.25f), 1.0f);
      take_newton_step(parts, state, gap);
    }
  }

 private:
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

  __device__ float gap_of(int c) const {
    const int i = t.coupling_rows[c];
    const double activity = by_column_[c];
    return static_cast<float>(
        row_target(multipliers_[c], activity, given_.row_lower[i], given_.row_upper[i]) - activity);
  }

  // Leaves the multiplier, and then the largest x if it `writes`, or else a float: the inverse root
  // of the row's slope, where it holds.
  template <class Real>
  __device__ void solve_row(int r, const TileRow<Real>& row, bool writes, ErrorBound<double>& error,
                            Real* found) const {
    const int i = t.table_rows[first + r];
    const double least = given_.row_lower[i], most = given_.row_upper[i];
    double multiplier = multiplier_of(r);
    RowSums sums;
    int steps = 0;
    // Where it fails, the sums are still those of some multiplier, and the error will tell.
    find_multiplier(row, least, most, multiplier, sums, steps,
                    sizeof(Real) == 4 ? 1.2e-7 : 2.3e-16);
    found[0] = static_cast<Real>(multiplier_of(r) = multiplier);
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

  // To where the slope would be zero, if it fell evenly.
  __device__ void shorten(State& state, float share) const {
    BlockPasses::each(width, [&](int c) {
      const double shorter = share * move_[c];
      multipliers_[c] += shorter - move_[c], move_[c] = shorter;
    });
    state.slope *= share, state.has_shortened = true;
  }

  // An inequality's multiplier stops at zero.
  __device__ void take_newton_step(const double* parts, State& state, float gap) const {
    float *const gaps = reinterpret_cast<float*>(tiles_), *const values = gaps + width,
                 *const shifts = values + width;
    const float shift = larger(state.damping * gap, kLeastShift);
    const auto is_inequality = [&](int c) {
      return given_.row_lower[t.coupling_rows[c]] < given_.row_upper[t.coupling_rows[c]];
    };
    BlockPasses::each(width, [&](int c) {
      values[c] = gaps[c] = gap_of(c);
      const bool is_slack = gaps[c] == 0 && multipliers_[c] == 0 && is_inequality(c);
      shifts[c] = is_slack ? static_cast<float>(infinity()) : shift * t.rough_squares[c];
    });
    const float* const hessians = reinterpret_cast<const float*>(parts + 2 * width + 1);
    BlockPasses::each(triangle(width),
                      [&](int k) { hessian_.entries[k] = total(hessians + k, stride_); });
    hessian_.factorize([&](int c) { return shifts[c]; });
    hessian_.solve(values, [&](int c, float direction) { shifts[c] = direction; });
    Tally<float, 1, 1> slope{};
    BlockPasses::each(width, [&](int c) {
      const double lean = multipliers_[c] == 0 ? gaps[c] : multipliers_[c];
      double move = shifts[c];
      if (is_inequality(c) && (multipliers_[c] + move) * lean <= 0) move = -multipliers_[c];
      multipliers_[c] += move_[c] = move, earlier_[c] = by_column_[c];
      slope.merge(0, static_cast<float>(move) * gaps[c]);
    });
    slope.share_over_block();
    state.slope = larger(slope.values[0], 0.0f), state.gap = gap, state.has_shortened = false;
  }

  const GivenPoint given_;
  const Results& results_;
  double* const stored_;
  const int stride_;  // of a block's activities, terms, error and Hessian
  double *const multipliers_, *const move_, *const earlier_;  // the last has activities
  double *const by_column_, *const by_row_, *const tiles_;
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
