// What comes before and after SpaRSA, in float64 and with a block for each point: the check of the
// input, and the answer with its certificate, on the caller's own data.
#include "cuda/chunk.cuh"
#include "cuda/reduce.cuh"
#include "shared/kkt_error.h"

using namespace gpuproj;

namespace {

// Mirrors gpuproj.Status.
constexpr signed char kSolved = 0, kInvalidInput = 2, kUnfinished = 5;

__device__ bool is_finite(double value) { return magnitude(value) < infinity(); }

__device__ bool admits_a_value(double lower, double upper) {
  return lower <= upper && lower < infinity() && upper > -infinity();
}

}  // namespace

// `row_factors` takes scaled multipliers to the caller's.
extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    admit(GPUPROJ_CHUNK_PARAMETERS, const double* start, int has_start, const double* row_factors) {
  __shared__ bool keeps_start;
  const Chunk chunk = GPUPROJ_CHUNK;
  const int point = blockIdx.x;
  double* const multipliers = chunk.scaled_multipliers_of(point);
  enum { kFaults, kSize, kExtent, kStart };
  Tally<double, 4, 1> tally{};
  for (int j = threadIdx.x; j < n; j += blockDim.x) {
    const double value = chunk.y_of(point)[j], least = chunk.lower.at(point, j),
                 most = chunk.upper.at(point, j);
    tally.merge(kFaults, !is_finite(value) || !admits_a_value(least, most));
    tally.merge(kSize, magnitude(value));
    tally.merge(kExtent, larger(least, -most) * column_scales[j]);
  }
  for (int i = threadIdx.x; i < m; i += blockDim.x) {
    const double least = chunk.row_lower.at(point, i), most = chunk.row_upper.at(point, i);
    multipliers[i] = has_start ? start[static_cast<long long>(point) * m + i] / row_factors[i] : 0;
    tally.merge(kFaults, !admits_a_value(least, most));
    tally.merge(kExtent, larger(least, -most) * row_scales[i]);
    tally.merge(kStart, is_finite(multipliers[i]) ? magnitude(multipliers[i]) : infinity());
  }
  tally.reduce_over_block();
  if (threadIdx.x == 0) {
    size[point] = larger(tally.values[kSize], 2.2250738585072014e-308);
    progress[point] = tally.values[kFaults] > 0 ? kInvalid : kNew;
    steps[point] = 0;
    keeps_start = tally.values[kStart] <=
                  kMostStartOverExtent * larger(tally.values[kSize], tally.values[kExtent]);
  }
  __syncthreads();
  for (int i = threadIdx.x; i < m && !keeps_start; i += blockDim.x) multipliers[i] = 0;
}

// x is formed here as clip(y + A'multipliers), so only the rows can be in error.
extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    certify(GPUPROJ_CHUNK_PARAMETERS, const int* row_structure, const double* row_values,
            const int* column_structure, const double* column_values, const double* row_factors,
            const double* to_unit, const double* inverse_weights, double* all_partials,
            int partials_per_point, double tol, double* all_x, double* all_multipliers,
            double* errors, signed char* status) {
  const Chunk chunk = GPUPROJ_CHUNK;
  const int point = blockIdx.x, first = threadIdx.x, stride = blockDim.x;
  double* const x = all_x + static_cast<long long>(point) * n;
  double* const multipliers = all_multipliers + static_cast<long long>(point) * m;
  double* const partials = all_partials + static_cast<long long>(point) * partials_per_point;
  if (progress[point] == kInvalid) {
    const double nan = __longlong_as_double(0x7ff8000000000000LL);
    for (int j = first; j < n; j += stride) x[j] = nan;
    for (int i = first; i < m; i += stride) multipliers[i] = nan;
    if (first == 0) errors[point] = infinity();
    if (first == 0) status[point] = kInvalidInput;
    return;
  }

  const Lines<double> rows(row_structure, row_values), columns(column_structure, column_values);
  for (int i = first; i < m; i += stride) {
    const double multiplier = chunk.scaled_multipliers_of(point)[i] * row_factors[i];
    multipliers[i] = is_finite(multiplier) ? multiplier : 0;
  }
  __syncthreads();
  columns.sum_segments(first, stride, multipliers, partials);
  __syncthreads();
  double faults = 0;
  for (int j = first; j < n; j += stride) {
    const Product<double> pull = columns.product(j, multipliers, partials);
    x[j] = clip(chunk.y_of(point)[j] + inverse_weights[j] * pull.sum, chunk.lower.at(point, j),
                chunk.upper.at(point, j));
    faults += !is_finite(pull.terms) || !is_finite(x[j]);
  }
  __syncthreads();
  rows.sum_segments(first, stride, x, partials);
  __syncthreads();
  RowError<double> error = no_row_error(size[point]);
  for (int i = first; i < m; i += stride) {
    const Product<double> activity = rows.product(i, x, partials);
    add_row(error, multipliers[i], activity.sum, activity.terms, chunk.row_lower.at(point, i),
            chunk.row_upper.at(point, i), 1.0, to_unit[i]);
    faults += !is_finite(activity.terms);
  }
  Tally<double, 5, 1> tally{
      {faults, error.given_gap, error.given_terms, error.unit_gap, error.unit_terms}};
  tally.reduce_over_block();
  if (first != 0) return;
  const double* const v = tally.values;
  errors[point] = v[0] > 0 ? infinity() : relative_error(RowError<double>{v[1], v[2], v[3], v[4]});
  status[point] = errors[point] <= tol ? kSolved : kUnfinished;
}
