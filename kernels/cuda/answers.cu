// What comes before and after the methods, with a block for each point: the way to the reduced
// problem and back, and the certificate on the caller's own data.
#include "cuda/given.cuh"
#include "cuda/matrix.cuh"
#include "shared/dense_metric.h"

using namespace gpuproj;

namespace {

// The first point also writes the bounds that all of them share.
__device__ void put_bound(const Points& points, const Vectors& side, int offset, int k,
                          double bound) {
  if (side.stride || blockIdx.x == 0) of(side, blockIdx.x)[k] = bound;
  if (!side.stride && blockIdx.x == 0) points.single_bounds[offset + k] = static_cast<float>(bound);
}

__device__ const double* column_scales(const Mapping& map, const Points& points) {
  return points.column_scales.data ? of(points.column_scales, blockIdx.x) : map.column_scales;
}

// Returns the least weight, which the reduced problem takes as 1.
__device__ double scale_own_columns(const GivenPoint& given, const Mapping& map,
                                    const Points& points) {
  Tally<double, 1, 0> largest{{kTiny}};
  for (int k = threadIdx.x; k < points.n; k += blockDim.x)
    largest.merge(0, given.inverse_weight(map.columns[k]));
  largest.share_over_block();
  for (int k = threadIdx.x; k < points.n; k += blockDim.x) {
    of(points.column_scales, given.point)[k] =
        square_root(larger(given.inverse_weight(map.columns[k]) / largest.values[0], 1e-200));
  }
  __syncthreads();
  return 1 / largest.values[0];
}

// Writes reduced row k of a point's own matrix, and returns the norm that it had. With entries of
// its own everything varies, so its rows and entries keep their places.
__device__ double scale_own_row(const GivenPoint& given, const Pattern& reduced,
                                const double* values, const double* scales, double* entries,
                                int k) {
  const int first = reduced.row_starts[k], end = reduced.row_starts[k + 1];
  for (int p = first; p < end; ++p) {
    entries[p] = (given.model.has_own_entries ? given.entries[p] : values[p]) *
                 scales[reduced.entry_columns[p]];
  }
  const double norm = norm_of_row(reduced, entries, k);
  for (int p = first; p < end; ++p) entries[p] /= norm;
  return norm;
}

// The caller's multiplier of row i over that of reduced row k.
__device__ double row_factor(const GivenPoint& given, const Mapping& map, const Points& points,
                             int i, int k) {
  const double own = points.row_factors.data ? of(points.row_factors, given.point)[k] : 1;
  return given.model.has_own_entries ? own : own * map.row_factors[i];
}

// Returns the size that the rows' bounds demand of x.
__device__ double reduce_rows(const GivenPoint& given, const Mapping& map, const Pattern& reduced,
                              const double* values, const Points& points) {
  const double least_weight =
      points.column_scales.data ? scale_own_columns(given, map, points) : *map.least_weight;
  double extent = 0;
  for (int k = threadIdx.x; k < points.m; k += blockDim.x) {
    const int i = map.lower_sources[k], other = map.upper_sources[k];
    double own_norm = 1;
    if (points.row_factors.data) {
      own_norm = scale_own_row(given, reduced, values, column_scales(map, points),
                               of(points.entries, given.point), k);
      of(points.row_factors, given.point)[k] = least_weight / own_norm;
    }
    const double factor = row_factor(given, map, points, i, k);
    double start = given.start.or_zero(i) / factor;
    if (other != i) start += given.start.or_zero(other) / row_factor(given, map, points, other, k);
    const bool varies = map.row_varies[k];
    const double norm = given.model.has_own_entries ? 1 : map.row_norms[k];
    const double least =
        (varies ? (given.row_lower[i] - map.fixed_parts[i]) / norm : map.row_lower[k]) / own_norm;
    const double most =
        (varies ? (given.row_upper[i] - map.fixed_parts[i]) / norm : map.row_upper[k]) / own_norm;
    if (given.is_soft())
      of(points.penalty, given.point)[k] = varies ? given.penalty[i] / factor : infinity();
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
                                                      : found * column_scales(map, points)[k];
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

// `values` are those of the `reduced` matrix.
GPUPROJ_KERNEL admit(Model model, Given all, Mapping map, Pattern reduced, const double* values,
                     Points points) {
  const GivenPoint given(model, all, blockIdx.x);
  const bool is_valid = given.is_valid<WholeBlock>();
  const double extent = reduce_rows(given, map, reduced, values, points);
  const double size = is_valid ? given.size_without_masks<WholeBlock>(extent) : 0;
  for (int k = threadIdx.x; k < points.n; k += blockDim.x) {
    const int j = map.columns[k];
    const double scale = column_scales(map, points)[k];
    const double own_scale = points.column_scales.data ? scale : 1;
    const bool varies = map.column_varies[k];
    of(points.y, given.point)[k] = given.tamed_y(j, size) / scale;
    put_bound(points, points.lower, 2 * points.m, k,
              varies ? given.lower[j] / scale : map.lower[k] / own_scale);
    put_bound(points, points.upper, 2 * points.m + points.n, k,
              varies ? given.upper[j] / scale : map.upper[k] / own_scale);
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
    multipliers[i] = within_penalty(given, i, found[k] * row_factor(given, map, points, i, k));
    // A penalty that is spent must come back exactly.
    if (magnitude(found[k]) >= penalty_of(points, point, k))
      multipliers[i] = found[k] > 0 ? given.penalty[i] : -given.penalty[i];
  }
  restore_pushes(given, map, {model.pattern, given.entries, arena}, of(points.candidates, point),
                 multipliers);
}

// Judges the candidates and the results' multipliers, and writes x. A metric of the point's own
// takes 2 n more entries of scratch.
GPUPROJ_KERNEL certify(Model model, Given all, Points points, Results results) {
  GivenPoint given(model, all, blockIdx.x);
  if (points.progress[given.point] == kInvalid) return given.write_invalid<WholeBlock>(results);
  Arena arena{of(points.scratch, given.point)};
  const BlockMatrix<Vector> matrix(model.pattern, given.entries, arena);
  const double* const x = of(points.candidates, given.point);
  given.size = given.largest_y<WholeBlock>();
  const int n = given.n;
  double* const origins = given.has_metric ? arena.take(2 * n) : nullptr;
  if (origins) {
    matrix.each(n, [&](int j) {
      const Product<double> origin = origin_in_metric(n, given.weights, x, given.y, j);
      origins[j] = origin.sum, origins[n + j] = origin.terms;
    });
  }
  Certificate<double, BlockMatrix<Vector>, GivenPoint> certificate(
      matrix, given, x, given.multipliers_in(results), arena);
  const double error =
      certificate.in_metric(origins, origins ? origins + n : nullptr).error().whole();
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
