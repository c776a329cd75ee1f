// The points that are in the lanes, in batch-minor layout.
#pragma once

#include "cpu/kkt_check.h"
#include "cpu/lanes/matrix.h"
#include "shared/sparsa_step.h"

namespace gpuproj::GPUPROJ_TARGET {

// One side's bounds: broadcast from one vector, or packed where each point has its own.
class Bound {
 public:
  Bound(PerPoint<const double> source, int length)
      : source_(source), own_(source.stride ? length : 0, Pack(0)) {}

  void load(int lane, int point) { load_lane(own_, lane, source_[point]); }
  Packs& own() { return own_; }  // empty where the bound is shared
  Pack operator[](int k) const { return source_.stride ? own_[k] : Pack(source_.data[k]); }

 private:
  PerPoint<const double> source_;
  Packs own_;
};

struct Tile {
  Tile(const Problem& problem, const Points& chunk)
      : points(chunk),
        matrix(problem, chunk.entries.data),
        y(problem.n(), Pack(0)),
        row_lower(chunk.row_lower, problem.m()),
        row_upper(chunk.row_upper, problem.m()),
        lower(chunk.lower, problem.n()),
        upper(chunk.upper, problem.n()) {
    std::fill_n(point, kLanes, -1);
  }

  void load(int lane, int index) {
    point[lane] = index;
    size[lane] = points.size[index];
    load_lane(y, lane, points.y[index]);
    for (Bound* bound : {&row_lower, &row_upper, &lower, &upper}) bound->load(lane, index);
    matrix.load(lane, points.entries[index]);
  }

  // Gives the lane the next pending point, if there is one.
  bool refill(int lane) {
    while (next_ < points.count && points.outcome[next_] != kPending) ++next_;
    point[lane] = -1;
    if (next_ == points.count) return false;
    load(lane, next_++);
    return true;
  }

  // The multipliers that the lane's point came with.
  void load_start(Packs& multipliers, int lane) const {
    const int index = point[lane];
    const double *start = points.multipliers[index], *least = points.row_lower[index],
                 *most = points.row_upper[index];
    for (std::size_t i = 0; i < multipliers.size(); ++i) {
      multipliers[i][lane] = admissible(start[i], least[i], most[i]);
    }
  }

  // The points that pass on the overall error, and need the whole check for the local one.
  Mask in_doubt(const Problem& problem, const RowError<Pack>& rows, double tolerance,
                const Packs& x) {
    Pack index;
    for (int lane = 0; lane < kLanes; ++lane) index[lane] = point[lane];
    const Mask doubtful =
        (relative_error(rows) <= Pack(tolerance)) & (rows.excess > Pack(0)) & (index >= Pack(0));
    return any(doubtful) && !excess.empty() ? beyond_leeway(problem, doubtful, tolerance, x)
                                            : doubtful;
  }

  Pack whole_error(const Problem& problem, const Packs& x, const Packs& multipliers) {
    if (matrix.own_entries())
      return check_.error(problem, matrix, *this, x.data(), multipliers.data());
    return check_.error(problem, SharedValues<Pack>(problem), *this, x.data(), multipliers.data());
  }

  bool is_busy() const { return *std::max_element(point, point + kLanes) >= 0; }

  const Points& points;
  LaneMatrix matrix;
  int point[kLanes];  // -1 in an idle lane
  Pack size{1};
  Packs y;
  Packs excess;  // of each row's gap over the tolerance of its terms, if the method records it
  Bound row_lower, row_upper, lower, upper;

 private:
  // Mostly a row is in doubt because its terms are all but zero. A part of what `column_size`
  // allows a free variable settles that, on those few rows.
  Mask beyond_leeway(const Problem& problem, const Mask& doubtful, double tolerance,
                     const Packs& x) {
    const Pack zero(0);
    largest_.assign(problem.blocks.count, zero);
    for (int j = 0, n = problem.n(); j < n; ++j) {
      Pack& largest = largest_[problem.blocks.of_column[j]];
      largest = larger(largest, magnitude(x[j]));
    }
    Mask beyond = zero > zero;
    for (int i = 0, m = problem.m(); i < m; ++i) {
      if (!any(doubtful & !beyond & (excess[i] > zero))) continue;
      Pack leeway(0);
      for (int p = problem.rows.start[i]; p < problem.rows.start[i + 1]; ++p) {
        const int j = problem.rows.index[p];
        const Pack a = matrix.own_entries() ? matrix.rows.own[p] : Pack(problem.rows.value[p]);
        const Pack& largest = largest_[problem.blocks.of_column[j]];
        const Pack room = smaller(magnitude(y[j]) + Pack(kBlockRounding) * largest, largest);
        leeway += choose((x[j] > lower[j]) & (x[j] < upper[j]), magnitude(a) * room, zero);
      }
      beyond = beyond | (doubtful & (excess[i] > Pack(tolerance) * leeway));
    }
    return beyond;
  }

  int next_ = 0;
  Packs largest_;  // |x|, by block
  KktCheck<Pack> check_;
};

}  // namespace gpuproj::GPUPROJ_TARGET
