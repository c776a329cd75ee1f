// Projects every point onto one neighbour's face, with one factor for all the lanes.
//
// That finishes the points which share the face, and is the best start that the others can get.
// The step is two sparse products and a triangular solve with many right-hand sides, in batch-minor
// layout and free of branches on the data, so a device can run it as it stands.
#pragma once

#include "cpu/methods/finisher/neighbour.h"
#include "cpu/methods/tile.h"

namespace gpuproj::GPUPROJ_TARGET {

class SharedFace {
 public:
  SharedFace(const Neighbour& neighbour, const Points& points)
      : neighbour_(neighbour),
        problem_(neighbour.analysis.problem),
        order_(neighbour.analysis.order),
        points_(points),
        tile_(problem_, points, order_.data()),
        base_pull_(problem_.n()),
        x_(problem_.n()),
        multipliers_(problem_.m()),
        step_(neighbour.analysis.nodes()),
        excess_(problem_.m()) {
    for (int j = 0; j < problem_.n(); ++j) {
      base_pull_[j] = problem_.columns.dot(j, neighbour.multipliers.data());
    }
  }

  void run(double tolerance, Stop& stop) {
    while (!stop.requested()) {
      for (int lane = 0; lane < kLanes; ++lane) tile_.refill(lane);
      if (!tile_.is_busy()) return;
      form_gradient();
      Pack longest(0), error = take_step(tolerance, longest);
      // Where x is small beside y, the first solve's rounding shows in it.
      if (any(doubtful_)) {
        for (Pack& gap : step_) gap = choose(doubtful_, gap, Pack(0));
        error = take_step(tolerance, longest);
      }
      if (any(doubtful_)) error = choose(doubtful_, tile_.whole_error(x_, multipliers_), error);
      for (int lane = 0; lane < kLanes; ++lane) {
        if (tile_.point[lane] >= 0) store(lane, error[lane] <= tolerance);
      }
    }
  }

 private:
  static constexpr double kLeastPivot = 1e-9;
  static constexpr double kMostStep =
      1e4;  // over the sizes of y and of the neighbour's multipliers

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
    for (int i = 0, m = problem_.m(); i < m; ++i) {
      multipliers_[i] = Pack(neighbour_.multipliers[i]);
      step_[i] = Pack(0);
      if (!face.is_active(i)) continue;
      const Pack activity = tile_.matrix.rows.times(i, x_.data()).sum;
      const Bound<Pack>& held = face.rows[i] > 0 ? tile_.row_lower : tile_.row_upper;
      step_[i] = finite_or(held[i], activity) - activity;
    }
  }

  // A point's gaps need not agree on the face's dependent rows, whose pivots are only the shift.
  // Those rows keep the neighbour's multipliers, where a division would send all of them off.
  void solve() {
    const double least_pivot = neighbour_.analysis.dense_columns.empty() ? kLeastPivot : 0;
    const FactorColumns factor = neighbour_.factor;
    const int nodes = neighbour_.analysis.nodes();
    Pack* const values = step_.data();
    std::fill(values + problem_.m(), values + nodes, Pack(0));
    for (int node = 0; node < nodes; ++node) {
      if (!factor.has_node[node]) continue;
      const Pack known = values[node];
      const int first = factor.start[node], end = first + factor.count[node];
      for (int p = first + 1; p < end; ++p)
        values[factor.index[p]] -= Pack(factor.value[p]) * known;
      values[node] =
          known * Pack(std::abs(factor.value[first]) > least_pivot ? 1 / factor.value[first] : 0);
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

  // Returns the KKT error after the step, and leaves the gradient for another.
  Pack take_step(double tolerance, Pack& longest) {
    solve();
    const Pack zero(0), infinity(kInfinity);
    const int m = problem_.m();
    for (int i = 0; i < m; ++i) longest = larger(magnitude(step_[i]), longest);
    const Mask is_sound = longest <= Pack(kMostStep) * (tile_.size + Pack(largest_multiplier_));
    for (int i = 0; i < m; ++i) {
      const State state = neighbour_.face.rows[i];
      const Pack least = state == kAtRowLower
                             ? zero
                             : choose(tile_.row_upper[i] < infinity, zero - infinity, zero);
      const Pack most = state == kAtRowUpper
                            ? zero
                            : choose(tile_.row_lower[i] > zero - infinity, infinity, zero);
      multipliers_[i] = within_penalty(
          tile_, i, clip(multipliers_[i] + choose(is_sound, step_[i], zero), least, most));
    }
    for (int j = 0, n = problem_.n(); j < n; ++j) {
      const Pack pull = tile_.matrix.columns.times(j, multipliers_.data()).sum;
      x_[j] = clip(tile_.y[j] + pull, tile_.lower[j], tile_.upper[j]);
    }
    RowError<Pack> error = no_row_error(tile_.size);
    tile_.matrix.each_row(x_.data(), [&](int i, const Product<Pack>& activity) GPUPROJ_LAMBDA {
      const auto [lower, upper] = row_range(tile_, i, multipliers_[i], activity.sum);
      const Pack target = row_target(multipliers_[i], activity.sum, lower, upper);
      step_[i] = neighbour_.face.is_active(i) ? target - activity.sum : zero;
      excess_[i] = add_row(error, multipliers_[i], activity.sum, activity.terms, lower, upper,
                           tile_.to_given(i), tile_.to_unit(i), Pack(tolerance));
    });
    const Pack estimate = stopping_error(error, longest / tile_.size, tolerance);
    doubtful_ = tile_.in_doubt(estimate, error, excess_.data(), tolerance, x_);
    return estimate;
  }

  void store(int lane, bool converged) {
    const int point = tile_.point[lane];
    double* const out = points_.multipliers[point];
    for (int i = 0, m = problem_.m(); i < m; ++i) out[order_[i]] = multipliers_[i][lane];
    ++points_.counters[point][kIterations];
    if (converged) tile_.finish(lane, x_);
  }

  const Neighbour& neighbour_;
  const Problem& problem_;
  const std::vector<int>& order_;
  const Points& points_;
  Tile tile_;
  const double largest_multiplier_ = largest_magnitude(neighbour_.multipliers.data(), problem_.m());
  std::vector<double> base_pull_;
  Packs x_, multipliers_, step_, excess_;
  Mask doubtful_;
};

static void run_shared_face(const Neighbour& neighbour, const Points& points, double tolerance,
                            Stop& stop) {
  SharedFace(neighbour, points).run(tolerance, stop);
}

}  // namespace gpuproj::GPUPROJ_TARGET
