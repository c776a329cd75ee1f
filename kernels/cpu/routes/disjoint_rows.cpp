#include "cpu/routes/disjoint_rows.h"

#include <cmath>

#include "cpu/vectorized.h"
#include "shared/sparsa_step.h"

namespace gpuproj {
namespace {

constexpr int kMostSteps = 200, kMostRounds = 24;

// One row's coefficients, and the data of its variables, side by side.
struct Row {
  int count;
  const double *a, *y, *lower, *upper;
};

struct Activity {
  double sum, terms, slope;
};

GPUPROJ_VECTORIZED Activity activity_at(const Row& row, double multiplier) {
  const double *a = row.a, *y = row.y, *lower = row.lower, *upper = row.upper;
  const int count = row.count;
  double sum = 0, terms = 0, slope = 0;
#pragma omp simd reduction(+ : sum, terms, slope)
  for (int k = 0; k < count; ++k) {
    const double value = y[k] + multiplier * a[k], x = clip(value, lower[k], upper[k]);
    const double square = a[k] * a[k];
    sum += a[k] * x;
    terms += std::abs(a[k] * x);
    slope += x == value ? square : 0;
  }
  return {sum, terms, slope};
}

// How far the multiplier can move towards `side` before some variable leaves its bound.
double distance_to_slope(const Row& row, double multiplier, double side) {
  double nearest = kInfinity;
  for (int k = 0; k < row.count; ++k) {
    const double rate = side * row.a[k], value = row.y[k] + multiplier * row.a[k];
    const double distance = ((rate > 0 ? row.lower[k] : row.upper[k]) - value) / rate;
    if (distance >= 0 && row.lower[k] < row.upper[k]) nearest = smaller(nearest, distance);
  }
  return nearest;
}

// Newton's method in a bracket. The activity rises with the multiplier, at a slope of at most 1.
bool find_multiplier(const Row& row, double least, double most, double& multiplier, int& steps) {
  double below = least == most || most < kInfinity ? -kInfinity : 0;
  double above = least == most || least > -kInfinity ? kInfinity : 0;
  bool has_tried_zero = least == most;
  for (int step = 0; step < kMostSteps; ++step) {
    ++steps;
    const Activity activity = activity_at(row, multiplier);
    has_tried_zero |= multiplier == 0;
    const double gap = row_target(multiplier, activity.sum, least, most) - activity.sum;
    if (std::abs(gap) <= 8 * kRounding * activity.terms) return true;
    (gap > 0 ? below : above) = multiplier;
    const double side = gap > 0 ? 1 : -1;
    double next = activity.slope > 0
                      ? multiplier + gap / activity.slope
                      : multiplier + side * distance_to_slope(row, multiplier, side) + gap;
    if (!has_tried_zero && next * multiplier <= 0) {
      next = 0;
    } else if (std::abs(next - multiplier) <= 2 * kRounding * std::abs(multiplier)) {
      return true;
    } else if (!(below < next && next < above)) {
      next = 0.5 * (below + above);
      if (!std::isfinite(next)) return false;
      if (next == below || next == above) return true;
    }
    multiplier = next;
  }
  return false;
}

// A multiplier far above x has too few digits to place it. Each further round takes y + multiplier
// a as its point, in `moved`, and adds about 15. Returns the last round's share of the multiplier.
double refine(Row& row, double target, double& multiplier, std::vector<double>& moved, int& steps) {
  double last = multiplier;
  for (int round = 0; round < kMostRounds; ++round) {
    const Activity activity = activity_at(row, last);
    if (std::abs(target - activity.sum) <= 64 * kRounding * activity.terms) break;
    moved.resize(row.count);
    for (int k = 0; k < row.count; ++k) moved[k] = row.y[k] + last * row.a[k];
    row.y = moved.data();
    if (!find_multiplier(row, target, target, last = 0, steps)) return 0;
    multiplier += last;
    if (target == 0 && round > 0) break;  // x may be zero, which no round would reach
  }
  return last;
}

}  // namespace

void solve_disjoint_rows(const Problem& problem, const Points& points, Stop& stop) {
  const Sparse& rows = problem.rows;
  bool in_order = rows.entries() == problem.n();
  for (int p = 0; p < rows.entries(); ++p) in_order &= rows.index[p] == p;
  std::vector<double> gathered(in_order ? 0 : 3 * static_cast<std::size_t>(rows.entries()));
  const auto by_entry = [&](const double* by_column, std::size_t slot) {
    if (in_order) return by_column;
    double* const values = gathered.data() + slot * rows.entries();
    for (int p = 0; p < rows.entries(); ++p) values[p] = by_column[rows.index[p]];
    return static_cast<const double*>(values);
  };

  std::vector<double> moved;
  for (int point = 0; point < points.count; ++point) {
    if (point % 64 == 0 && stop.requested()) return;
    if (points.outcome[point] != kPending) continue;
    const double *y = by_entry(points.y[point], 0), *lower = by_entry(points.lower[point], 1),
                 *upper = by_entry(points.upper[point], 2);
    double *const x = points.x[point], *const multipliers = points.multipliers[point];
    for (int j = 0; j < problem.n() && !in_order; ++j) {
      x[j] = clip(points.y[point][j], points.lower[point][j], points.upper[point][j]);
    }
    bool solved = true;
    for (int i = 0; i < problem.m() && solved; ++i) {
      const int first = rows.start[i], end = rows.start[i + 1];
      Row row{end - first, rows.value.data() + first, y + first, lower + first, upper + first};
      const double least = points.row_lower[point][i], most = points.row_upper[point][i];
      // Over a long row, the last point's multiplier is a good guess.
      const bool guesses = multipliers[i] == 0 && point > 0 && row.count > 32;
      double multiplier = admissible(points.multipliers[point - guesses][i], least, most);
      int& steps = points.counters[point][kIterations];
      solved = find_multiplier(row, least, most, multiplier, steps);
      const double last = solved && multiplier != 0
                              ? refine(row, multiplier > 0 ? least : most, multiplier, moved, steps)
                              : 0;
      multipliers[i] = solved ? multiplier : 0;
      for (int k = 0; k < row.count; ++k) {
        x[rows.index[first + k]] = clip(row.y[k] + last * row.a[k], row.lower[k], row.upper[k]);
      }
    }
    if (solved) points.outcome[point] = kFinished;
  }
}

}  // namespace gpuproj
