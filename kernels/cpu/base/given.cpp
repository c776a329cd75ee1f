#include "cpu/base/given.h"

#include <cfloat>
#include <cmath>

#include "cpu/base/vectorized.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

GPUPROJ_VECTORIZED void widen(const float* values, int count, double* out) {
  for (int k = 0; k < count; ++k) out[k] = values[k];
}

// It may work in place.
GPUPROJ_VECTORIZED void with_infinities(const double* values, int count, double* out) {
#pragma omp simd
  for (int k = 0; k < count; ++k) out[k] = as_bound(values[k]);
}

GPUPROJ_VECTORIZED bool admit_values(const double* lower, const double* upper, int count) {
  long faults = 0;
#pragma omp simd reduction(+ : faults)
  for (int k = 0; k < count; ++k) {
    faults += !((lower[k] <= upper[k]) & (lower[k] < kInfinity) & (upper[k] > -kInfinity));
  }
  return faults == 0;
}

GPUPROJ_VECTORIZED bool lie_within(const double* values, int count, double least, double most) {
  long faults = 0;
#pragma omp simd reduction(+ : faults)
  for (int k = 0; k < count; ++k) faults += !((values[k] >= least) & (values[k] <= most));
  return faults == 0;
}

GPUPROJ_VECTORIZED void invert(const double* values, std::ptrdiff_t stride, int count,
                               double* out) {
  for (int k = 0; k < count; ++k) out[k] = 1 / values[k * stride];
}

const double* read_bound(const Input& input, int point, int width, std::vector<double>& workspace) {
  const double* const values = input.read(point, width, workspace);
  if (input.stride == 0) return values;
  workspace.resize(width);
  with_infinities(values, width, workspace.data());
  return workspace.data();
}

}  // namespace

const double* Input::read(int point, int width, std::vector<double>& workspace) const {
  if (!data) return nullptr;
  if (!is_single) return static_cast<const double*>(data) + point * stride;
  workspace.resize(width);
  widen(static_cast<const float*>(data) + point * stride, width, workspace.data());
  return workspace.data();
}

// As integers, magnitudes keep their order, and a NaN comes after infinity.
GPUPROJ_VECTORIZED double largest_magnitude(const double* values, int count) {
  std::int64_t most = 0;
#pragma omp simd reduction(max : most)
  for (int k = 0; k < count; ++k) {
    most = larger(most, __builtin_bit_cast(std::int64_t, values[k]) & INT64_MAX);
  }
  return __builtin_bit_cast(double, smaller(most, __builtin_bit_cast(std::int64_t, kInfinity)));
}

void GivenPoint::read(const Given& given, const Problem& problem, int point) {
  const int m = problem.m(), n = problem.n();
  y = given.y.read(point, n, workspace_[0]);
  row_lower = read_bound(given.row_lower, point, m, workspace_[1]);
  row_upper = read_bound(given.row_upper, point, m, workspace_[2]);
  read_box(given, problem, point);
  entries = given.entries.read(point, problem.rows.entries(), workspace_[5]);
  size = larger(largest_magnitude(y, n), std::numeric_limits<double>::min());
  weights = given.weights.read(point, n, workspace_[6]);
  metric = given.metric.data ? given.metric.read(point, n * n, workspace_[7]) : nullptr;
  penalty = read_bound(given.penalty, point, m, workspace_[8]);
  cost = given.cost.read(point, n, workspace_[10]);
  inverse_weights = nullptr;
  if (!weights && !metric) return;
  workspace_[9].resize(n);
  invert(metric ? metric : weights, metric ? n + 1 : 1, n, workspace_[9].data());
  inverse_weights = workspace_[9].data();
}

void GivenPoint::read_box(const Given& given, const Problem& problem, int point) {
  lower = read_bound(given.lower, point, problem.n(), workspace_[3]);
  upper = read_bound(given.upper, point, problem.n(), workspace_[4]);
}

bool GivenPoint::is_valid(const Problem& problem, bool checks_rows, bool checks_columns) const {
  return is_valid_from(DBL_MIN, problem, checks_rows, checks_columns);
}

bool GivenPoint::is_valid_program(const Problem& problem) const {
  return is_valid_from(0, problem, true, true) &&
         (!cost || largest_magnitude(cost, problem.n()) < kInfinity);
}

bool GivenPoint::is_valid_from(double least_weight, const Problem& problem, bool checks_rows,
                               bool checks_columns) const {
  return size < kInfinity && (!checks_rows || admit_values(row_lower, row_upper, problem.m())) &&
         (!checks_columns || admit_values(lower, upper, problem.n())) &&
         (!entries || largest_magnitude(entries, problem.rows.entries()) < kInfinity) &&
         (!weights || lie_within(weights, problem.n(), least_weight, DBL_MAX)) &&
         (!penalty || lie_within(penalty, problem.m(), 0, kInfinity));
}

GPUPROJ_VECTORIZED void round_within(const double* x, const double* lower, const double* upper,
                                     int count, float* out) {
  long outside = 0;
#pragma omp simd reduction(+ : outside)
  for (int j = 0; j < count; ++j) {
    const double nearest = out[j] = static_cast<float>(x[j]);
    outside += (nearest < lower[j]) | (nearest > upper[j]);
  }
  if (outside == 0) return;
#pragma omp simd
  for (int j = 0; j < count; ++j) {
    // One more in the bits is the next value away from zero. Rounding keeps the sign, of zero too.
    const std::int32_t bits = __builtin_bit_cast(std::int32_t, out[j]);
    const double nearest = out[j];
    const std::int32_t step = std::abs(nearest) < std::abs(x[j]) ? 1 : -1;
    const float other = __builtin_bit_cast(float, bits + step);
    const bool moves =
        ((nearest < lower[j]) | (nearest > upper[j])) & (other >= lower[j]) & (other <= upper[j]);
    out[j] = moves ? other : out[j];
  }
}

}  // namespace gpuproj
