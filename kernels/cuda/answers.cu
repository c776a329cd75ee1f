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

constexpr double kMaskReach = 1e3;  // as on the CPU: see kernels/cpu/routes/taming.h

// The size of y without its masks, from that of x.
__device__ double grow_to_a_gap(const Chunk& chunk, int point, double size) {
  for (;;) {
    Tally<double, 1, 0> tally{{size}};
    for (int j = threadIdx.x; j < chunk.n; j += blockDim.x) {
      const double y = chunk.y_of(point)[j];
      const double excess =
          magnitude(clip(y, chunk.lower.at(point, j), chunk.upper.at(point, j)) - y);
      if (size == 0 || excess <= kMaskReach * size) tally.merge(0, excess);
    }
    tally.share_over_block();
    if (!(tally.values[0] > size)) return size;
    size = tally.values[0];
  }
}

// One thread's share of the blocks' sizes. Sizes are not negative, so their bits keep their order.
struct BlockTally {
  __device__ void add(int block, double largest, double loudest, double width) {
    if (block != current) flush();
    current = block;
    own = {larger(own.largest, largest), larger(own.loudest, loudest), smaller(own.width, width)};
  }

  __device__ void flush() {
    const auto bits = [](double& place) { return reinterpret_cast<long long*>(&place); };
    atomicMax(bits(blocks[current].largest), __double_as_longlong(own.largest));
    atomicMax(bits(blocks[current].loudest), __double_as_longlong(own.loudest));
    atomicMin(bits(blocks[current].width), __double_as_longlong(own.width));
    own = {0, 0, infinity()};
  }

  BlockSize<double>* blocks;
  int current = 0;
  BlockSize<double> own{0, 0, infinity()};
};

}  // namespace

// `row_factors` takes scaled multipliers to the caller's.
extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    admit(GPUPROJ_CHUNK_PARAMETERS, const double* start, int has_start, const double* row_factors) {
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
    tally.merge(kExtent, magnitude(clip(value, least, most)));
  }
  for (int i = threadIdx.x; i < m; i += blockDim.x) {
    const double least = chunk.row_lower.at(point, i), most = chunk.row_upper.at(point, i);
    multipliers[i] = has_start ? start[static_cast<long long>(point) * m + i] / row_factors[i] : 0;
    tally.merge(kFaults, !admits_a_value(least, most));
    tally.merge(kExtent, larger(least, -most) * row_scales[i]);
    tally.merge(kStart, is_finite(multipliers[i]) ? magnitude(multipliers[i]) : infinity());
  }
  tally.share_over_block();
  const bool is_valid = tally.values[kFaults] == 0;
  const double size = is_valid ? grow_to_a_gap(chunk, point, tally.values[kExtent]) : 0;
  if (threadIdx.x == 0) {
    chunk.size_of(point) = larger(smaller(size, tally.values[kSize]), 2.2250738585072014e-308);
    chunk.mask_depth_of(point) = kMaskReach * size;
    progress[point] = is_valid ? kNew : kInvalid;
    steps[point] = 0;
  }
  const bool keeps_start = tally.values[kStart] <= kMostStartOverExtent * size;
  for (int i = threadIdx.x; i < m && !keeps_start; i += blockDim.x) multipliers[i] = 0;
}

// x is formed here as clip(y + A'multipliers), so only the rows can be in error.
extern "C" __global__ void __launch_bounds__(kMostThreads, kFewestBlocks)
    certify(GPUPROJ_CHUNK_PARAMETERS, const int* row_structure, const double* row_values,
            const int* column_structure, const double* column_values, const double* row_factors,
            const double* to_unit, const double* inverse_weights, const int* row_blocks,
            const int* column_blocks, int block_count, double* all_scratch,
            long long scratch_per_point, double tol, double* all_x, double* all_multipliers,
            double* errors, signed char* status) {
  const Chunk chunk = GPUPROJ_CHUNK;
  const int point = blockIdx.x, first = threadIdx.x, stride = blockDim.x;
  double* const x = all_x + static_cast<long long>(point) * n;
  double* const multipliers = all_multipliers + static_cast<long long>(point) * m;
  double *const column_sizes = all_scratch + point * scratch_per_point, *const gaps =
                                                                            column_sizes + n;
  BlockSize<double>* const blocks = reinterpret_cast<BlockSize<double>*>(gaps + m);
  double* const partials = gaps + m + 3LL * block_count;
  if (progress[point] == kInvalid) {
    const double nan = __longlong_as_double(0x7ff8000000000000LL);
    for (int j = first; j < n; j += stride) x[j] = nan;
    for (int i = first; i < m; i += stride) multipliers[i] = nan;
    if (first == 0) errors[point] = infinity();
    if (first == 0) status[point] = kInvalidInput;
    return;
  }

  const Lines<double> rows(row_structure, row_values), columns(column_structure, column_values);
  for (int k = first; k < block_count; k += stride) blocks[k] = {0, 0, infinity()};
  for (int i = first; i < m; i += stride) {
    const double multiplier = chunk.scaled_multipliers_of(point)[i] * row_factors[i];
    multipliers[i] = is_finite(multiplier) ? multiplier : 0;
  }
  __syncthreads();
  columns.sum_segments(first, stride, multipliers, partials);
  __syncthreads();
  double faults = 0, size = 2.2250738585072014e-308;
  BlockTally block_tally{blocks};
  for (int j = first; j < n; j += stride) {
    const Product<double> pull = columns.product(j, multipliers, partials);
    const double value = chunk.y_of(point)[j], unclipped = value + inverse_weights[j] * pull.sum;
    const double least = chunk.lower.at(point, j), most = chunk.upper.at(point, j);
    x[j] = clip(unclipped, least, most);
    column_sizes[j] =
        free_terms(unclipped, column_terms(value, inverse_weights[j] * pull.terms), least, most);
    block_tally.add(column_blocks[j], magnitude(x[j]), magnitude(x[j]) + column_sizes[j],
                    narrowed(infinity(), least, most));
    size = larger(size, magnitude(value));
    faults += !is_finite(pull.terms) || !is_finite(x[j]);
  }
  __syncthreads();
  rows.sum_segments(first, stride, x, partials);
  __syncthreads();
  RowError<double> error = no_row_error(size);
  for (int i = first; i < m; i += stride) {
    const Product<double> activity = rows.product(i, x, partials);
    const double least = chunk.row_lower.at(point, i), most = chunk.row_upper.at(point, i);
    gaps[i] = add_row(error, multipliers[i], activity.sum, activity.terms, least, most, 1.0,
                      to_unit[i], 0.0);
    block_tally.add(row_blocks[i], 0, 0,
                    narrowed(infinity(), to_unit[i] * least, to_unit[i] * most));
    faults += !is_finite(activity.terms);
  }
  block_tally.flush();
  __syncthreads();
  for (int j = first; j < n; j += stride) {
    column_sizes[j] =
        column_size(x[j], chunk.y_of(point)[j], column_sizes[j], blocks[column_blocks[j]]);
  }
  __syncthreads();
  rows.sum_segments(first, stride, column_sizes, partials);
  __syncthreads();
  double local = 0;
  for (int i = first; i < m; i += stride) {
    local = larger(local, share_of(gaps[i], rows.product(i, column_sizes, partials).terms));
  }
  Tally<double, 6, 1> tally{
      {faults, error.given_gap, error.given_terms, error.unit_gap, error.unit_terms, local}};
  tally.reduce_over_block();
  if (first != 0) return;
  const double* const v = tally.values;
  const double overall = relative_error(RowError<double>{v[1], v[2], v[3], v[4], 0});
  errors[point] = v[0] > 0 ? infinity() : larger(overall, v[5]);
  status[point] = errors[point] <= tol ? kSolved : kUnfinished;
}
