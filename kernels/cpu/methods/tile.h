// The points that a method has in its lanes. A lane takes the next as soon as its own leaves.
#pragma once

#include "cpu/certificate/tile_certifier.h"
#include "shared/sparsa_step.h"

namespace gpuproj::GPUPROJ_TARGET {

class Tile : public LanePoints {
 public:
  // The problem may have the points' rows in another `order`.
  Tile(const Problem& problem, const Points& points, const int* order = nullptr)
      : LanePoints(problem, {points.row_lower, points.row_upper, points.lower, points.upper},
                   points.penalty.data),
        matrix(problem, points.entries.data),
        points_(points),
        order_(order) {
    std::fill_n(point, kLanes, -1);
    if (!order || points.count == 0) return;
    for (int i = 0; i < matrix.m; ++i) {
      ordered_[0].push_back(points.row_lower[0][order[i]]);
      ordered_[1].push_back(points.row_upper[0][order[i]]);
    }
    row_lower.shared = ordered_[0].data();
    row_upper.shared = ordered_[1].data();
  }

  // Gives the lane the next pending point, if there is one. If `y_waits`, `load_y` must follow.
  bool refill(int lane, bool y_waits = false) {
    while (next_ < points_.count && points_.outcome[next_] != kPending) ++next_;
    point[lane] = -1;
    if (next_ == points_.count) return false;
    const int index = point[lane] = next_++;
    size[lane] = points_.size[index];
    if (!y_waits) load_lane(own_y, lane, points_.y[index]);
    load_rows(own_bounds[0], lane, points_.row_lower[index]);
    load_rows(own_bounds[1], lane, points_.row_upper[index]);
    load_rows(own_penalty, lane, points_.penalty[index]);
    load_lane(own_bounds[2], lane, points_.lower[index]);
    load_lane(own_bounds[3], lane, points_.upper[index]);
    matrix.load(lane, points_.entries[index]);
    return true;
  }

  // For all lanes in one pass, which is quicker where most are new. One must have a point.
  void load_y() {
    const double* vectors[kLanes];
    const int some = *std::max_element(point, point + kLanes);
    for (int lane = 0; lane < kLanes; ++lane)
      vectors[lane] = points_.y[point[lane] < 0 ? some : point[lane]];
    load_lanes(own_y.data(), own_y.size(), vectors);
  }

  void finish(const Mask& is_done, const Packs& x) {
    double* vectors[kLanes];
    spare_.resize(x.size());
    for (int lane = 0; lane < kLanes; ++lane) {
      const bool counts = point[lane] >= 0 && holds_in(is_done, lane);
      vectors[lane] = counts ? points_.x[point[lane]] : spare_.data();
      if (counts) points_.outcome[point[lane]] = kFinished;
    }
    store_lanes(x.data(), x.size(), vectors);
  }

  // The multipliers that the lane's point came with.
  void load_start(Pack* multipliers, int lane) const {
    const int index = point[lane];
    const double *start = points_.multipliers[index], *least = points_.row_lower[index],
                 *most = points_.row_upper[index];
    for (int i = 0; i < matrix.m; ++i)
      multipliers[i][lane] = admissible(start[i], least[i], most[i], points_.penalty_of(index, i));
  }

  void finish(int lane, const Packs& x) const {
    store_lane(x, lane, points_.x[point[lane]]);
    points_.outcome[point[lane]] = kFinished;
  }

  // 1 in the lanes that have a point, and else 0.
  Pack occupancy() const {
    Pack found;
    for (int lane = 0; lane < kLanes; ++lane) found[lane] = point[lane] >= 0;
    return found;
  }

  bool may_refill() const {
    return next_ < points_.count && *std::min_element(point, point + kLanes) < 0;
  }

  bool is_busy() const { return *std::max_element(point, point + kLanes) >= 0; }

  // The points whose `error` passes, and that need the whole check for the local one. `excess` has
  // that of each row.
  Mask in_doubt(const Pack& error, const RowError<Pack>& rows, const Pack* excess, double tolerance,
                const Packs& x) {
    const Mask doubtful =
        (error <= Pack(tolerance)) & (rows.excess > Pack(0)) & (occupancy() > Pack(0));
    return any(doubtful) ? beyond_leeway(doubtful, excess, tolerance, x) : doubtful;
  }

  Pack whole_error(const Packs& x, const Packs& multipliers) {
    return tile_error(matrix, *this, x, multipliers, workspace_).backward;
  }

  LaneMatrix matrix;
  int point[kLanes];  // -1 in an idle lane

 private:
  void load_rows(Packs& packs, int lane, const double* values) const {
    if (!order_) return load_lane(packs, lane, values);
    for (std::size_t i = 0; i < packs.size(); ++i) packs[i][lane] = values[order_[i]];
  }

  // Mostly a row is in doubt because its terms are all but zero. A part of what the certificate
  // allows a free variable settles that, on those few rows.
  Mask beyond_leeway(const Mask& doubtful, const Pack* excess, double tolerance, const Packs& x) {
    const Pack zero(0);
    largest_.assign(matrix.blocks, zero);
    for (int j = 0; j < matrix.n; ++j)
      matrix.raise_to(largest_[matrix.column_block(j)], magnitude(x[j]));
    Mask beyond = zero > zero;
    for (int i = 0; i < matrix.m; ++i) {
      if (!any(doubtful & !beyond & (excess[i] > zero))) continue;
      Pack leeway(0);
      matrix.rows.each(i, [&](int j, const Pack& a) GPUPROJ_LAMBDA {
        const Pack& largest = largest_[matrix.column_block(j)];
        const Pack room = smaller(magnitude(y[j]) + Pack(kBlockRounding) * largest, largest);
        leeway += choose((x[j] > lower[j]) & (x[j] < upper[j]), magnitude(a) * room, zero);
      });
      beyond = beyond | (doubtful & (excess[i] > Pack(tolerance) * leeway));
    }
    return beyond;
  }

  const Points& points_;
  const int* const order_;
  std::vector<double> ordered_[2];  // the rows' bounds, where the points share them
  std::vector<double> spare_;
  int next_ = 0;
  Packs largest_;  // |x|, by block
  Packs workspace_;
};

}  // namespace gpuproj::GPUPROJ_TARGET
