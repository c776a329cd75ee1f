// A point as the caller gave it: its check, its size, and the way of its answer to the results.
#pragma once

#include "cuda/workspace.cuh"

namespace gpuproj {

constexpr double kMaskReach = 1e3;  // as on the CPU: see kernels/cpu/reduction/taming.h

// An empty row counts as 1, in both.
template <class Entries>
GPUPROJ_INLINE double largest_in_row(const Pattern& pattern, Entries entries, int i) {
  double largest = 0;
  for (int p = pattern.row_starts[i]; p < pattern.row_starts[i + 1]; ++p)
    largest = larger(largest, magnitude(entries[p]));
  return largest < 1e-300 ? 1 : largest;
}

template <class Entries>
GPUPROJ_INLINE double norm_of_row(const Pattern& pattern, Entries entries, int i) {
  const double largest = largest_in_row(pattern, entries, i), inverse = 1 / largest;
  double squares = 0;
  for (int p = pattern.row_starts[i]; p < pattern.row_starts[i + 1]; ++p)
    squares += (inverse * entries[p]) * (inverse * entries[p]);
  return squares < 0.5 ? 1 : largest * square_root(squares);
}

struct GivenPoint {
  __device__ GivenPoint(const Model& polyhedron, const Given& given, int index)
      : GivenPoint(polyhedron, given, index, index) {}

  // `row` is its place in tables that are staged.
  __device__ GivenPoint(const Model& polyhedron, const Given& given, int index, int row)
      : model(polyhedron),
        point(index),
        m(model.pattern.m),
        n(model.pattern.n),
        y(given.y, row),
        entries(given.entries, row),
        start(given.start, row),
        weights(given.metric.data ? given.metric : given.weights, row),
        has_metric(given.metric.data),
        penalty(given.penalty, row),
        row_lower(given.row_lower, row),
        row_upper(given.row_upper, row),
        lower(given.lower, row),
        upper(given.upper, row) {}

  __device__ double inverse_weight(int j) const {
    if (weights.data) return 1 / weights[has_metric ? j * (n + 1) : j];
    return model.inverse_weights ? model.inverse_weights[j] : 1;
  }
  // For a search. The call has no metric.
  __device__ float rough_inverse_weight(int j) const {
    if (weights.data) return 1 / weights.as<float>(j);
    return model.inverse_weights ? static_cast<float>(model.inverse_weights[j]) : 1;
  }
  __device__ bool is_soft() const { return penalty.data; }
  __device__ double to_given(int) const { return 1; }
  __device__ double to_unit(int i) const {
    return model.has_own_entries ? 1 / largest_in_row(model.pattern, entries, i) : model.to_unit[i];
  }

  __device__ static bool admits_a_value(double least, double most) {
    return least <= most && least < infinity() && most > -infinity();
  }

  __device__ bool is_valid_variable(int j) const {
    const bool has_weight =
        !weights.data || has_metric || (weights[j] >= kTiny && weights[j] < infinity());
    return has_weight && is_finite(y[j]) && admits_a_value(lower[j], upper[j]);
  }

  template <class Team>
  __device__ bool is_valid() const {
    Tally<float, 1, 1> faults{};
    for (int j = Team::first(); j < n; j += Team::stride()) faults.merge(0, !is_valid_variable(j));
    for (int i = Team::first(); i < m; i += Team::stride())
      faults.merge(
          0, !admits_a_value(row_lower[i], row_upper[i]) || (is_soft() && !(penalty[i] >= 0)));
    for (int p = Team::first(); model.has_own_entries && p < model.pattern.entries;
         p += Team::stride())
      faults.merge(0, !is_finite(entries[p]));
    Team::share(faults);
    return faults.values[0] == 0;
  }

  template <class Team>
  __device__ double largest_y() const {
    Tally<double, 1, 0> tally{{kTiny}};
    for (int j = Team::first(); j < n; j += Team::stride()) tally.merge(0, magnitude(y[j]));
    Team::share(tally);
    return tally.values[0];
  }

  // The size of x, grown by the entries of y up to the first wide gap, beyond which masks lie.
  // `extent` is what this thread has seen of it in the rows.
  template <class Team>
  __device__ double size_without_masks(double extent) const {
    Tally<double, 1, 0> tally{{extent}};
    for (int j = Team::first(); j < n; j += Team::stride())
      tally.merge(0, magnitude(clip(y[j], lower[j], upper[j])));
    Team::share(tally);
    for (double reached = -1; tally.values[0] > reached; Team::share(tally)) {
      reached = tally.values[0];
      for (int j = Team::first(); j < n; j += Team::stride()) {
        const double excess = magnitude(clip(y[j], lower[j], upper[j]) - y[j]);
        if (reached == 0 || excess <= kMaskReach * reached) tally.merge(0, excess);
      }
    }
    return tally.values[0];
  }

  // With a mask cut down to a depth at which it costs the other entries few digits.
  __device__ double tamed_y(int j, double scale) const {
    return clip(y[j], lower[j] - kMaskReach * scale, upper[j] + kMaskReach * scale);
  }

  // In float32, where the nearest value breaks a bound, the next one inward, if that fits.
  __device__ double rounded(int j, double x, bool is_single) const {
    if (!is_single) return x;
    const float single = to_single(x);
    const double nearest = to_double(single);
    if (fits(j, nearest) || !is_finite(x)) return nearest;
    // The nearest has the sign of x, and its bits count its magnitude.
    const int bits = __float_as_int(single), step = magnitude(nearest) < magnitude(x) ? 1 : -1;
    const double inward = to_double(__int_as_float(bits + step));
    return fits(j, inward) ? inward : nearest;
  }

  __device__ bool fits(int j, double x) const { return lower[j] <= x && x <= upper[j]; }

  __device__ void write_x(const Results& results, int j, double x) const {
    write(results.x, static_cast<long long>(point) * n + j, rounded(j, x, results.x.is_single));
  }

  __device__ double* multipliers_in(const Results& results) const {
    return results.multipliers + static_cast<long long>(point) * m;
  }

  __device__ void write_row(const Results& results, int i, double multiplier) const {
    multipliers_in(results)[i] = multiplier;
    if (results.rays) results.rays[static_cast<long long>(point) * m + i] = 0;
  }

  __device__ void write_ray(const Results& results, int i, double part) const {
    multipliers_in(results)[i] = results.rays ? not_a_number() : part;
    if (results.rays) results.rays[static_cast<long long>(point) * m + i] = part;
  }

  // For one thread of the team. The `report` has the steps, and a shortfall if the set is empty.
  __device__ void write_outcome(const Results& results, double error, Report report) const {
    if (report.status == kUnfinished && error <= results.tol) report.status = kSolved;
    if (report.status != kInfeasible) report.distance = static_cast<float>(error);
    results.errors[point] = error;
    report_of(results.reports, point) = report;
  }

  template <class Team>
  __device__ void write_invalid(const Results& results) const {
    for (int j = Team::first(); j < n; j += Team::stride()) write_x(results, j, not_a_number());
    for (int i = Team::first(); i < m; i += Team::stride()) write_row(results, i, not_a_number());
    if (Team::first() == 0) write_outcome(results, infinity(), {kInvalidInput, 0, 0, 0});
  }

  const Model& model;
  const int point, m, n;
  Vector y, entries, start;
  Vector weights;  // its own, or its metric
  const bool has_metric;
  Bound penalty, row_lower, row_upper, lower, upper;
  double size = 0;  // the certificate needs `largest_y` here
};

// For a block that takes one point. It lives in shared memory, which spares some 30 registers.
GPUPROJ_INLINE GivenPoint& block_point(const Model& model, const Given& all, Arena& workspace,
                                       bool in_shared) {
  __shared__ Model kept;
  __shared__ double place[sizeof(GivenPoint) / sizeof(double)];
  const Given& tables = staged(all, model.pattern, {all.count, 1}, workspace, in_shared);
  if (threadIdx.x == 0) {
    kept = model;
    const GivenPoint point(kept, tables, blockIdx.x, in_shared ? 0 : blockIdx.x);
    memcpy(place, &point, sizeof(point));
  }
  __syncthreads();
  return *reinterpret_cast<GivenPoint*>(place);
}

}  // namespace gpuproj
