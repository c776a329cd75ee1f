// Projects every point onto one neighbour's face, with one factor for all the lanes.
//
// That finishes the points which share the face, and is the best start that the others can get.
// The step is two sparse products and a triangular solve with many right-hand sides, in batch-minor
// layout and free of branches on the data, so a device can run it as it stands.
#pragma once

#include "cpu/lanes/tile.h"

namespace gpuproj::GPUPROJ_TARGET {

class SharedFace {
 public:
  SharedFace(const Neighbour& neighbour, const Points& points)
      : neighbour_(neighbour),
        problem_(neighbour.analysis.problem),
        order_(neighbour.analysis.order),
        points_(points),
        tile_(problem_, points),
        base_pull_(problem_.n()),
        x_(problem_.n()),
        multipliers_(neighbour.analysis.nodes()) {
    for (int j = 0; j < problem_.n(); ++j) {
      base_pull_[j] = problem_.columns.dot(j, neighbour.multipliers.data());
    }
  }

  void run(double tolerance, Stop& stop) {
    while (!stop.requested()) {
      for (int lane = 0; lane < kLanes; ++lane) tile_.refill(lane);
      if (!tile_.is_busy()) return;
      form_gradient();
      solve();
      const Pack error = take_step(tolerance);
      for (int lane = 0; lane < kLanes; ++lane) {
        if (tile_.point[lane] >= 0) store(lane, error[lane] <= tolerance);
      }
    }
  }

 private:
  // The tile, with its rows in the order of the analysis.
  struct Ordered {
    struct Side {
      const Bound& bound;
      const std::vector<int>& order;
      Pack operator[](int i) const { return bound[order[i]]; }
    };

    const Packs& y;
    const Bound &lower, &upper;
    Side row_lower, row_upper;
    Pack size;
  };

  // Where a point's own bound is infinite, the face does not apply: it falls back on `otherwise`.
  GPUPROJ_INLINE Pack finite_or(const Pack& bound, const Pack& otherwise) {
    return choose(magnitude(bound) < Pack(kInfinity), bound, otherwise);
  }

  void form_gradient() {
    const Face& face = neighbour_.face;
    for (int j = 0, n = problem_.n(); j < n; ++j) {
      // A mask would drag the others off, on a face where its variable is free.
      const Pack free = clip(tile_.y[j], Pack(0) - tile_.size, tile_.size) + Pack(base_pull_[j]);
      x_[j] = face.is_free(j)
                  ? free
                  : finite_or(face.columns[j] == kAtLower ? tile_.lower[j] : tile_.upper[j], free);
    }
    std::fill(multipliers_.begin(), multipliers_.end(), Pack(0));
    for (int i = 0, m = problem_.m(); i < m; ++i) {
      if (!face.is_active(i)) continue;
      const Pack activity = tile_.matrix.rows.dot(i, x_.data());
      const Bound& held = face.rows[i] > 0 ? tile_.row_lower : tile_.row_upper;
      multipliers_[i] = finite_or(held[order_[i]], activity) - activity;
    }
  }

  void solve() {
    const FactorColumns factor = neighbour_.factor;
    const int nodes = neighbour_.analysis.nodes();
    Pack* const values = multipliers_.data();
    for (int node = 0; node < nodes; ++node) {
      if (!factor.has_node[node]) continue;
      const Pack known = values[node];
      const int first = factor.start[node], end = first + factor.count[node];
      for (int p = first + 1; p < end; ++p)
        values[factor.index[p]] -= Pack(factor.value[p]) * known;
      values[node] = known * Pack(1 / factor.value[first]);
    }
    for (int node = nodes - 1; node >= 0; --node) {
      Pack sum(0);
      if (factor.has_node[node]) {
        const int first = factor.start[node];
        for (int p = first + factor.count[node] - 1; p > first; --p) {
          sum -= Pack(factor.value[p]) * values[factor.index[p]];
        }
        sum += values[node];
      }
      values[node] = sum;
    }
  }

  // Returns the KKT error after the step.
  Pack take_step(double tolerance) {
    const Pack zero(0), infinity(kInfinity);
    const int m = problem_.m();
    for (int i = 0; i < m; ++i) {
      const State state = neighbour_.face.rows[i];
      const Pack least = state == kAtRowLower
                             ? zero
                             : choose(tile_.row_upper[order_[i]] < infinity, zero - infinity, zero);
      const Pack most = state == kAtRowUpper
                            ? zero
                            : choose(tile_.row_lower[order_[i]] > zero - infinity, infinity, zero);
      multipliers_[i] = clip(multipliers_[i] + Pack(neighbour_.multipliers[i]), least, most);
    }
    for (int j = 0, n = problem_.n(); j < n; ++j) {
      const Pack pull = tile_.matrix.columns.dot(j, multipliers_.data());
      x_[j] = clip(tile_.y[j] + pull, tile_.lower[j], tile_.upper[j]);
    }
    RowError<Pack> error = no_row_error(tile_.size);
    for (int i = 0; i < m; ++i) {
      const Product activity = tile_.matrix.rows.dot_with_terms(i, x_.data());
      add_row(error, multipliers_[i], activity.sum, activity.terms, tile_.row_lower[order_[i]],
              tile_.row_upper[order_[i]], Pack(problem_.to_given[i]), Pack(problem_.to_unit[i]),
              Pack(tolerance));
    }
    const Mask doubtful = tile_.in_doubt(problem_, error, tolerance, x_);
    if (!any(doubtful)) return relative_error(error);
    const Ordered point{
        tile_.y,   tile_.lower, tile_.upper, {tile_.row_lower, order_}, {tile_.row_upper, order_},
        tile_.size};
    const Pack whole =
        check_.error(problem_, SharedValues<Pack>(problem_), point, x_.data(), multipliers_.data());
    return choose(doubtful, whole, relative_error(error));
  }

  void store(int lane, bool converged) {
    const int point = tile_.point[lane];
    double* const out = points_.multipliers[point];
    for (int i = 0, m = problem_.m(); i < m; ++i) out[order_[i]] = multipliers_[i][lane];
    ++points_.counters[point][kIterations];
    if (!converged) return;
    store_lane(x_, lane, points_.x[point]);
    points_.outcome[point] = kFinished;
  }

  const Neighbour& neighbour_;
  const Problem& problem_;
  const std::vector<int>& order_;
  const Points& points_;
  Tile tile_;
  KktCheck<Pack> check_;
  std::vector<double> base_pull_;
  Packs x_, multipliers_;
};

static void run_shared_face(const Neighbour& neighbour, const Points& points, double tolerance,
                            Stop& stop) {
  SharedFace(neighbour, points).run(tolerance, stop);
}

}  // namespace gpuproj::GPUPROJ_TARGET
