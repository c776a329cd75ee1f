// A tiny polyhedron, with a thread for each point: Newton's method in float32, then refinement and
// the certificate in float64. A point that it leaves unfinished goes on to small.cu.
#include "cuda/given.cuh"
#include "cuda/tiny_algebra.cuh"
#include "shared/newton.h"
#include "shared/sparsa_step.h"

using namespace gpuproj;

namespace {

constexpr int kMostSteps = 24, kMostRefinements = 5;
constexpr float kSingleRounding = 1e-6f;  // of a gap, over the terms that have formed it
constexpr float kLeastShift = 1e-5f;      // with less, float32 cannot factor dependent rows
constexpr double kDoubleRounding = 4e-15;

// The `Point` of shared/algebra.h, on rows of unit norm.
struct RoughPoint {
  __device__ RoughPoint(const GivenPoint& given, const TinyMatrix<float>& matrix) {
    unrolled(kColumns, [&](int j) {
      y[j] = given.y.as<float>(j);
      lower[j] = as_bound(given.lower.as<float>(j)), upper[j] = as_bound(given.upper.as<float>(j));
      size = larger(size, magnitude(clip(y[j], lower[j], upper[j])));
    });
    unrolled(kRows, [&](int i) {
      row_lower[i] = as_bound(given.row_lower.as<float>(i)) * matrix.inverse_norms[i];
      row_upper[i] = as_bound(given.row_upper.as<float>(i)) * matrix.inverse_norms[i];
      size = larger(size, larger(row_lower[i], -row_upper[i]));
    });
  }

  __device__ static constexpr bool is_soft() { return false; }
  __device__ static float to_given(int) { return 1; }
  __device__ static float to_unit(int) { return 1; }

  float y[kColumns], lower[kColumns], upper[kColumns], row_lower[kRows], row_upper[kRows];
  float size = 1e-30f;
  const float* const penalty = nullptr;
};

// Finds the face, and leaves its factor. Returns the steps.
GPUPROJ_INLINE int search(const GivenPoint& given, const TinyMatrix<float>& matrix,
                          TinyFactor<float>& factor, float* multipliers) {
  const RoughPoint point(given, matrix);
  float x[kColumns], memory[2 * kColumns + 3 * kRows] = {};
  unrolled(kRows, [&](int i) {
    const float start = given.start.data ? given.start.as<float>(i) / matrix.inverse_norms[i] : 0;
    const bool is_sane = magnitude(start) <= 1e3f * point.size;  // float32 cannot shed a larger one
    multipliers[i] = is_sane ? admissible(start, point.row_lower[i], point.row_upper[i]) : 0;
  });
  const Newton<float, TinyMatrix<float>, TinyFactor<float>, RoughPoint> newton(
      matrix, factor, point, x, multipliers, {memory});
  Damping<float> damping{0.1f, kLeastShift, 0};
  newton.start(true);
  int steps = 0;
  // The last step comes after the gaps have closed, so that its factor is that of the final face.
  for (bool is_last = false; !is_last; damping.least_shift = kLeastShift) {
    const RowError<float> rows = newton.evaluate(0);
    is_last = ++steps == kMostSteps ||
              !(rows.unit_gap > kSingleRounding * (rows.unit_terms + rows.force));
    newton.take_step(damping, is_last ? 0 : rows.unit_gap / rows.unit_terms, !is_last);
  }
  return steps;
}

// One look at the caller's own data, in float64.
struct Answer {
  __device__ Answer(const GivenPoint& given, const double* multipliers) {
    unrolled(kColumns, [&](int j) { pulls[j] = {0, 0}; });
    unrolled(kRows, [&](int i) { activities[i] = {0, 0}; });
    each_place([&](int i, int j, int p) { add(pulls[j], given.entries[p], multipliers[i]); });
    unrolled(kColumns, [&](int j) {
      x[j] = clip(given.y[j] + pulls[j].sum, given.lower[j], given.upper[j]);
    });
    each_place([&](int i, int j, int p) { add(activities[i], given.entries[p], x[j]); });
  }

  GPUPROJ_MEMBER static void add(Product<double>& product, double a, double b) {
    product.sum += a * b;
    product.terms += magnitude(a) * magnitude(b);
  }

  // It is infinite for any input that is not valid.
  GPUPROJ_MEMBER double error(const GivenPoint& given, const double* multipliers) const {
    ErrorBound<double> bound;
    double row_sizes[kRows] = {}, sizes[kColumns] = {};  // the largest x in a row, and beside each
    each_place([&](int i, int j, int) { row_sizes[i] = larger(row_sizes[i], magnitude(x[j])); });
    each_place([&](int i, int j, int) { sizes[j] = larger(sizes[j], row_sizes[i]); });
    bool is_valid = true;
    unrolled(kColumns, [&](int j) {
      bound.add_column(x[j], given.y[j], pulls[j].sum, pulls[j].terms, given.lower[j],
                       given.upper[j], sizes[j]);
      is_valid &= is_finite(given.y[j]);
    });
    unrolled(kRows, [&](int i) {
      const double least = given.row_lower[i], most = given.row_upper[i];
      bound.add_row(multipliers[i], activities[i].sum, activities[i].terms, least, most);
      is_valid &= least <= most;
    });
    return is_valid ? bound.value() : infinity();
  }

  double x[kColumns];
  Product<double> pulls[kColumns], activities[kRows];
};

// Moves the multipliers by the float32 factor. Returns whether the gaps were more than rounding.
GPUPROJ_INLINE bool refine(const GivenPoint& given, const float* inverse_norms,
                           const TinyFactor<float>& factor, double* multipliers) {
  const Answer answer(given, multipliers);
  float gaps[kRows];
  bool has_gaps = false;
  unrolled(kRows, [&](int i) {
    const Product<double>& row = answer.activities[i];
    const double gap =
        row_target(multipliers[i], row.sum, given.row_lower[i], given.row_upper[i]) - row.sum;
    has_gaps |= magnitude(gap) > kDoubleRounding * row.terms;
    gaps[i] = static_cast<float>(gap) * inverse_norms[i];
  });
  factor.solve(gaps);
  unrolled(kRows, [&](int i) { multipliers[i] += has_gaps ? gaps[i] * inverse_norms[i] : 0; });
  return has_gaps;
}

}  // namespace

GPUPROJ_THREAD_KERNEL solve_tiny(Model model, Given all, Results results) {
  const int point = blockIdx.x * blockDim.x + threadIdx.x;
  if (point >= all.count) return;
  const GivenPoint given(model, all, point);
  const TinyMatrix<float> matrix(given.entries);
  TinyFactor<float> factor(matrix);
  float rough[kRows];
  const int steps = search(given, matrix, factor, rough);
  double multipliers[kRows];
  unrolled(kRows, [&](int i) { multipliers[i] = rough[i] * matrix.inverse_norms[i]; });
  bool has_gaps = true;
#pragma unroll 1
  for (int round = 0; round < kMostRefinements && has_gaps; ++round)
    has_gaps = refine(given, matrix.inverse_norms, factor, multipliers);
  const Answer answer(given, multipliers);
  unrolled(kColumns, [&](int j) { given.write_x(results, j, answer.x[j]); });
  unrolled(kRows, [&](int i) { given.write_row(results, i, multipliers[i]); });
  // Gaps that close so slowly show an ill-conditioned face, on which they would leave x in doubt.
  const double error = answer.error(given, multipliers);
  given.write_outcome(results, has_gaps && error > kLeastGap ? infinity() : error,
                      {kUnfinished, 0, steps, 0});
}
