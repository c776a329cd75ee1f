// What comes before and after the methods, with a block for each point: the way to the reduced
// problem and back, and the certificate on the caller's own data.
#include "cuda/given.cuh"
#include "cuda/matrix.cuh"

using namespace gpuproj;

namespace {

// The first point also writes the bounds that all of them share.
__device__ void put_bound(const Points& points, const Vectors& side, int offset, int k,
                          double bound) {
  if (side.stride || blockIdx.x == 0) of(side, blockIdx.x)[k] = bound;
  if (!side.stride && blockIdx.x == 0) points.single_bounds[offset + k] = static_cast<float>(bound);
}

// Returns the size that the rows' bounds demand of x.
__device__ double reduce_rows(const GivenPoint& given, const Mapping& map, const Points& points) {
  const Pattern& pattern = given.model.pattern;
  double extent = 0;
  for (int k = threadIdx.x; k < points.m; k += blockDim.x) {
    const int i = map.lower_sources[k], other = map.upper_sources[k];
    double norm = map.row_norms[k], start = given.start.or_zero(i) / map.row_factors[i];
    if (other != i) start += given.start.or_zero(other) / map.row_factors[other];
    if (given.model.has_own_entries) {  // then rows and entries keep their places
      norm = given.norm_of(i, map.column_scales);
      start = given.start.or_zero(i) * norm / *map.least_weight;
      for (int p = pattern.row_starts[i]; p < pattern.row_starts[i + 1]; ++p) {
        of(points.entries, given.point)[p] =
            given.entries[p] * map.column_scales[pattern.entry_columns[p]] / norm;
      }
    }
    const bool varies = map.row_varies[k];
    const double least =
        varies ? (given.row_lower[i] - map.fixed_parts[i]) / norm : map.row_lower[k];
    const double most =
        varies ? (given.row_upper[i] - map.fixed_parts[i]) / norm : map.row_upper[k];
    put_bound(points, points.row_lower, 0, k, least);
    put_bound(points, points.row_upper, points.m, k, most);
    of(points.multipliers, given.point)[k] = start;
    extent = larger(extent, larger(least, -most));
  }
  return extent;
}

__device__ void restore_x(const GivenPoint& given, const Mapping& map, const Points& points) {
  for (int j = threadIdx.x; j < given.n; j += blockDim.x) {
    const int k = map.reduced_columns[j];
    const bool varies = k >= 0 && map.column_varies[k];
    const double lower = varies ? given.lower[j] : map.tightened_lower[j];
    const double upper = varies ? given.upper[j] : map.tightened_upper[j];
    double x = given.y[j];
    if (k >= 0) {
      // Rounding must not lift a variable off its bound.
      const double found = of(points.x, given.point)[k];
      x = found == of(points.lower, given.point)[k]   ? lower
          : found == of(points.upper, given.point)[k] ? upper
                                                      : found * map.column_scales[k];
    }
    of(points.candidates, given.point)[j] = clip(x, lower, upper);
  }
}

// Raises the multiplier of each row that became bounds, until y + A'multipliers reaches those.
__device__ void restore_pushes(const GivenPoint& given, const Mapping& map,
                               const BlockMatrix<Vector>& matrix, const double* x,
                               double* multipliers) {
  for (int level = 0; level < map.levels; ++level) {
    __syncthreads();
    for (int push = map.level_starts[level] + threadIdx.x; push < map.level_starts[level + 1];
         push += blockDim.x) {
      double needed = 0;
      for (int p = map.push_starts[push]; p < map.push_starts[push + 1]; ++p) {
        const int j = map.push_columns[p];
        if (x[j] != map.push_bounds[p]) continue;
        const double missing =
            (x[j] - given.y[j]) / given.inverse_weight(j) - matrix.column_times(j, multipliers);
        needed = larger(needed, map.push_signs[push] * missing / map.push_values[p]);
      }
      multipliers[map.push_rows[push]] += map.push_signs[push] * needed;
    }
  }
}

}  // namespace

GPUPROJ_KERNEL admit(Model model, Given all, Mapping map, Points points) {
  const GivenPoint given(model, all, blockIdx.x);
  const bool is_valid = given.is_valid<WholeBlock>();
  const double extent = reduce_rows(given, map, points);
  const double size = is_valid ? given.size_without_masks<WholeBlock>(extent) : 0;
  for (int k = threadIdx.x; k < points.n; k += blockDim.x) {
    const int j = map.columns[k];
    const double scale = map.column_scales[k];
    const bool varies = map.column_varies[k];
    of(points.y, given.point)[k] = given.tamed_y(j, size) / scale;
    put_bound(points, points.lower, 2 * points.m, k,
              varies ? given.lower[j] / scale : map.lower[k]);
    put_bound(points, points.upper, 2 * points.m + points.n, k,
              varies ? given.upper[j] / scale : map.upper[k]);
  }
  double* const multipliers = of(points.multipliers, given.point);
  Tally<double, 1, 1> absurd{};
  for (int k = threadIdx.x; k < points.m; k += blockDim.x)
    absurd.merge(0, !(magnitude(multipliers[k]) <= kMostStartOverExtent * size));
  absurd.share_over_block();
  for (int k = threadIdx.x; k < points.m && absurd.values[0] > 0; k += blockDim.x)
    multipliers[k] = 0;
  const double largest = given.largest_y<WholeBlock>();
  if (threadIdx.x != 0) return;
  of(points.sizes, given.point)[kOfY] = larger(smaller(size, largest), kTiny);
  of(points.sizes, given.point)[kOfBoth] = larger(size, kTiny);
  points.progress[given.point] = is_valid ? kNew : kInvalid;
  given.write_steps(points.reports, 0);
}

GPUPROJ_KERNEL restore(Model model, Given all, Mapping map, Pattern reduced, Points points,
                       Results results) {
  const GivenPoint given(model, all, blockIdx.x);
  const int point = given.point;
  if (points.progress[point] == kInvalid) return;
  Arena arena{of(points.scratch, point)};
  double *const found = of(points.multipliers, point), *const multipliers =
                                                           given.multipliers_in(results);
  if (points.progress[point] != kDone) {
    for (int k = threadIdx.x; k < points.m; k += blockDim.x)
      found[k] = is_finite(found[k]) ? found[k] : 0;
    const BlockMatrix<const double*> matrix(reduced, of(points.entries, point), arena);
    matrix.each_column(found, [&](int k, Product<double> pull) {
      of(points.x, point)[k] = clip(of(points.y, point)[k] + pull.sum, of(points.lower, point)[k],
                                    of(points.upper, point)[k]);
    });
  }
  restore_x(given, map, points);
  for (int i = threadIdx.x; i < given.m; i += blockDim.x) {
    const int k = map.reduced_rows[i];
    multipliers[i] = 0;
    if (k < 0 || found[k] == 0 || i != (found[k] > 0 ? map.lower_sources : map.upper_sources)[k])
      continue;
    multipliers[i] =
        found[k] * (model.has_own_entries ? *map.least_weight / given.norm_of(i, map.column_scales)
                                          : map.row_factors[i]);
  }
  restore_pushes(given, map, {model.pattern, given.entries, arena}, of(points.candidates, point),
                 multipliers);
}

// Judges the candidates and the results' multipliers, and writes x.
GPUPROJ_KERNEL certify(Model model, Given all, Points points, Results results) {
  GivenPoint given(model, all, blockIdx.x);
  if (points.progress[given.point] == kInvalid) return given.write_invalid<WholeBlock>(results);
  Arena arena{of(points.scratch, given.point)};
  const BlockMatrix<Vector> matrix(model.pattern, given.entries, arena);
  const double* const x = of(points.candidates, given.point);
  given.size = given.largest_y<WholeBlock>();
  const double error = kkt_error(matrix, given, x, given.multipliers_in(results), arena).whole();
  for (int j = threadIdx.x; j < given.n; j += blockDim.x) given.write_x(results, j, x[j]);
  if (threadIdx.x == 0) given.write_error(results, error);
}

// One block. The number of points that have not yet come as far as `progress`.
GPUPROJ_KERNEL count_behind(Points points, int progress, int* count) {
  Tally<int, 1, 1> tally{};
  for (int point = threadIdx.x; point < points.count; point += blockDim.x)
    tally.merge(0, points.progress[point] < progress);
  tally.reduce_over_block();
  if (threadIdx.x == 0) *count = tally.values[0];
}
