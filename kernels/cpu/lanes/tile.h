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

  // The error that a lane may stop on. The whole check costs about two passes over the matrix, so
  // it waits until some point passes on the overall error and not on its rows' own terms.
  Pack confirmed_error(const Problem& problem, const RowError<Pack>& rows, double tolerance,
                       const Packs& x, const Packs& multipliers) {
    const Pack overall = relative_error(rows);
    const Mask doubtful = in_doubt(rows, tolerance);
    if (!any(doubtful)) return overall;
    return choose(doubtful, whole_error(problem, x, multipliers), overall);
  }

  Mask in_doubt(const RowError<Pack>& rows, double tolerance) const {
    Pack index;
    for (int lane = 0; lane < kLanes; ++lane) index[lane] = point[lane];
    return (relative_error(rows) <= Pack(tolerance)) & (rows.excess > Pack(0)) & (index >= Pack(0));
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
  Bound row_lower, row_upper, lower, upper;

 private:
  int next_ = 0;
  KktCheck<Pack> check_;
};

}  // namespace gpuproj::GPUPROJ_TARGET
