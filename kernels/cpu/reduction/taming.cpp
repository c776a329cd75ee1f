#include "cpu/reduction/taming.h"

#include <algorithm>
#include <cmath>

#include "cpu/base/vectorized.h"
#include "shared/kkt_error.h"

namespace gpuproj {
namespace {

struct Extremes {
  double clipped, excess;  // the largest |clip(y)|, and the largest distance of y from its bounds
};

GPUPROJ_VECTORIZED Extremes extremes_of(const double* y, const double* lower, const double* upper,
                                        int first, int end) {
  double clipped = 0, excess = 0;
#pragma omp simd reduction(max : clipped, excess)
  for (int j = first; j < end; ++j) {
    const double x = clip(y[j], lower[j], upper[j]);
    clipped = larger(clipped, std::abs(x));
    excess = larger(excess, std::abs(x - y[j]));
  }
  return {clipped, excess};
}

// Whether all of y lies that far out, and on both sides. That is no mask, but a distant point.
bool is_distant(const Problem& problem, const Points& points, int point, double reach,
                const double* sizes) {
  const double *y = points.y[point], *lower = points.lower[point], *upper = points.upper[point];
  int below = 0, above = 0;
  for (int j = 0; j < problem.n() && below + above == j; ++j) {
    const double far = reach * sizes[problem.blocks.of_column[j]];
    below += y[j] < lower[j] - far;
    above += y[j] > upper[j] + far;
  }
  return below > 0 && above > 0 && below + above == problem.n();
}

// Adds the entries within `reach` of a block's size to it, until a gap is left. Returns whether
// any lie beyond.
bool grow_to_a_gap(const Problem& problem, const Points& points, int point, double reach,
                   double* sizes) {
  const double *y = points.y[point], *lower = points.lower[point], *upper = points.upper[point];
  for (;;) {
    bool has_grown = false, has_masks = false;
    for (int j = 0; j < problem.n(); ++j) {
      double& size = sizes[problem.blocks.of_column[j]];
      const double excess = std::abs(clip(y[j], lower[j], upper[j]) - y[j]);
      if (excess <= size) continue;
      if (size > 0 && excess > reach * size) {
        has_masks = true;
      } else {
        size = excess;
        has_grown = true;
      }
    }
    if (!has_grown || !has_masks) return has_masks;
  }
}

void lift_row(const Problem& problem, const Points& points, int point, int i, double far, double* y,
              double& lift) {
  const double *lower = points.lower[point], *upper = points.upper[point];
  const Sparse& rows = problem.rows;
  const double* const values = points.entries.data ? points.entries[point] : rows.value.data();
  double missing = points.row_lower[point][i], up = kInfinity, down = kInfinity;
  for (int p = rows.start[i]; p < rows.start[i + 1]; ++p) {
    const int j = rows.index[p];
    const double x = clip(y[j], lower[j], upper[j]), way = (x - y[j]) / values[p];
    missing -= values[p] * x;
    if (lower[j] == upper[j] || values[p] == 0) continue;
    if (std::abs(x - y[j]) <= far) return;
    double& nearest = way > 0 ? up : down;
    nearest = smaller(nearest, std::abs(way));
  }
  const double step = missing > 0 ? up : -down;
  if (missing == 0 || std::isinf(step)) return;
  lift = step;
  for (int p = rows.start[i]; p < rows.start[i + 1]; ++p) {
    const int j = rows.index[p];
    const double x = clip(y[j], lower[j], upper[j]), moved = y[j] + step * values[p];
    y[j] = std::abs(moved - x) <= 2 * kRounding * std::abs(y[j]) ? x : moved;
  }
}

}  // namespace

bool measure_blocks(const Problem& problem, const Points& points, double reach, double* sizes) {
  const Blocks& blocks = problem.blocks;
  std::vector<int> runs;  // where the block changes along the columns
  for (int j = 0; j <= problem.n(); ++j) {
    if (j == 0 || j == problem.n() || blocks.of_column[j] != blocks.of_column[j - 1])
      runs.push_back(j);
  }
  std::vector<double> offsets(blocks.count), excesses(blocks.count);
  bool has_masks = false;
  for (int point = 0; point < points.count; ++point, sizes += blocks.count) {
    if (point == 0 || !points.shares_bounds()) {
      std::fill(offsets.begin(), offsets.end(), 0);
      const double *least = points.row_lower[point], *most = points.row_upper[point];
      for (int i = 0; i < problem.m(); ++i) {
        double& offset = offsets[blocks.of_row[i]];
        if (const double own = larger(least[i], -most[i]); own > offset) offset = own;
      }
    }
    std::copy(offsets.begin(), offsets.end(), sizes);
    std::fill(excesses.begin(), excesses.end(), 0);
    for (std::size_t k = 0; k + 1 < runs.size(); ++k) {
      const int block = blocks.of_column[runs[k]];
      const Extremes found = extremes_of(points.y[point], points.lower[point], points.upper[point],
                                         runs[k], runs[k + 1]);
      sizes[block] = larger(sizes[block], found.clipped);
      excesses[block] = larger(excesses[block], found.excess);
    }
    bool is_plain = true;
    for (int block = 0; block < blocks.count; ++block) {
      const bool is_near = !(sizes[block] > 0 && excesses[block] > reach * sizes[block]);
      if (is_near) sizes[block] = larger(sizes[block], excesses[block]);
      is_plain &= is_near;
    }
    if (is_plain) continue;
    const double gap = is_distant(problem, points, point, reach, sizes) ? kInfinity : reach;
    has_masks |= grow_to_a_gap(problem, points, point, gap, sizes);
  }
  return has_masks;
}

void tame_masks(const Problem& problem, const Points& points, double reach, const double* sizes,
                double* y, double* lifts, bool* is_cut) {
  const int m = problem.m(), n = problem.n();
  for (int point = 0; point < points.count; ++point) {
    const double *lower = points.lower[point], *upper = points.upper[point];
    std::copy_n(points.y[point], n, y);
    for (int i = 0; i < m; ++i) {
      lifts[i] = 0;
      if (points.row_lower[point][i] != points.row_upper[point][i] ||
          points.penalty_of(point, i) < kInfinity)
        continue;
      lift_row(problem, points, point, i, reach * sizes[problem.blocks.of_row[i]], y, lifts[i]);
    }
    for (int j = 0; j < n; ++j) {
      const double far = reach * sizes[problem.blocks.of_column[j]];
      const double cut = clip(y[j], lower[j] - far, upper[j] + far);
      is_cut[j] = cut != y[j];
      y[j] = cut;
    }
    sizes += problem.blocks.count;
    y += n;
    is_cut += n;
    lifts += m;
  }
}

void drop_absurd_starts(const Problem& problem, const Points& points, const double* sizes) {
  for (int point = 0; point < points.count; ++point, sizes += problem.blocks.count) {
    double* const start = points.multipliers[point];
    bool is_sound = true;
    for (int i = 0; i < problem.m(); ++i) {
      is_sound &= std::abs(start[i]) <= kMostStartOverExtent * sizes[problem.blocks.of_row[i]];
    }
    if (!is_sound) std::fill_n(start, problem.m(), 0);
  }
}

}  // namespace gpuproj
