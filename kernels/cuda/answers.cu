// What comes before and after the methods, with a block for each point: the way to the reduced
// problem and back, and the certificate on the caller's own data.
#include "cuda/verdict.cuh"

using namespace gpuproj;

namespace {

// If it `shares`, a point also writes the bounds that all of them have.
__device__ void put_bound(const Points& points, const Vectors& side, int offset, int k,
                          double bound, bool shares) {
  if (side.stride || shares) of(side, blockIdx.x)[k] = bound;
  if (!side.stride && shares) points.single_bounds[offset + k] = static_cast<float>(bound);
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

// The reduced matrix of a point, or of all that share the call's. With entries of its own
// everything varies, so its rows and entries keep their places. They are scaled in `workspace`.
__device__ void scale_own_matrix(const GivenPoint& given, const Mapping& map,
                                 const Pattern& reduced, const double* values, const Points& points,
                                 double* workspace) {
  using Block = BlockMatrix<Vector>;
  const double least_weight =
      points.column_scales.data ? scale_own_columns(given, map, points) : *map.least_weight;
  const double* const scales = column_scales(map, points);
  double *const entries = of(points.entries, given.point), *const own =
                                                               workspace ? workspace : entries;
  double* const factors = of(points.row_factors, given.point);
  Block::each(reduced.entries, [&](int p) {
    own[p] = (given.model.has_own_entries ? given.entries[p] : values[p]) *
             scales[reduced.entry_columns[p]];
  });
  Block::each(points.m, [&](int k) {
    const double norm = factors[points.m + k] = norm_of_row(reduced, own, k);
    for (int p = reduced.row_starts[k]; p < reduced.row_starts[k + 1]; ++p) own[p] /= norm;
    factors[k] = least_weight / norm;
  });
  if (workspace) copied(workspace, reduced.entries, entries);
}

// The caller's multiplier of row i over that of reduced row k.
__device__ double row_factor(const GivenPoint& given, const Mapping& map, const Points& points,
                             int i, int k) {
  const double own = points.row_factors.data ? of(points.row_factors, given.point)[k] : 1;
  return given.model.has_own_entries ? own : own * map.row_factors[i];
}

// Returns the size that the rows' bounds demand of x.
__device__ double reduce_rows(const GivenPoint& given, const Mapping& map, const Points& points,
                              bool shares) {
  double extent = 0;
  for (int k = threadIdx.x; k < points.m; k += blockDim.x) {
    const int i = map.lower_sources[k], other = map.upper_sources[k];
    const double own_norm =
        points.row_factors.data ? of(points.row_factors, given.point)[points.m + k] : 1;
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
    put_bound(points, points.row_lower, 0, k, least, shares);
    put_bound(points, points.row_upper, points.m, k, most, shares);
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
// Without x they are a ray, whose pull the rows take over from those bounds.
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
        const bool is_lower = map.push_signs[push] * map.push_values[p] > 0;
        const double held = (x ? x : is_lower ? map.tightened_lower : map.tightened_upper)[j];
        if (held != map.push_bounds[p]) continue;
        const double missing = (x ? (x[j] - given.y[j]) / given.inverse_weight(j) : 0) -
                               matrix.column_times(j, multipliers);
        needed = larger(needed, map.push_signs[push] * missing / map.push_values[p]);
      }
      multipliers[map.push_rows[push]] += map.push_signs[push] * needed;
    }
  }
}

}  // namespace

// One block, where the points share the call's matrix. `values` are those of the `reduced` one.
GPUPROJ_KERNEL admit_matrix(Model model, Given all, Mapping map, Pattern reduced,
                            const double* values, Points points) {
  scale_own_matrix({model, all, 0}, map, reduced, values, points, nullptr);
}

// Lays that matrix out for SpaRSA, by rows or by columns.
GPUPROJ_KERNEL arrange(Vectors entries, const int* sources, int places, Output arranged) {
  const int place = blockIdx.x * blockDim.x + threadIdx.x;
  if (place < places) write(arranged, place, entries.data[sources[place]]);
}

// Its workspace, if it has any, takes a point's own matrix. If it `follows` another kernel, it
// takes only what that has not solved.
GPUPROJ_KERNEL admit(Model model, Given all, Mapping map, Pattern reduced, const double* values,
                     Points points, int in_shared, int follows) {
  if (follows && report_of(points.reports, blockIdx.x).status == kSolved) {
    if (threadIdx.x == 0) points.progress[blockIdx.x] = kSettled;
    return;
  }
  // The first point may be settled. Then all others write those bounds, each the same bits.
  const bool shares = follows || blockIdx.x == 0;
  Arena workspace{shared_memory()};
  const GivenPoint& given = block_point(model, all, workspace, in_shared);
  const bool is_valid = given.is_valid<WholeBlock>();
  if (points.row_factors.stride || points.column_scales.stride)
    scale_own_matrix(given, map, reduced, values, points, in_shared ? workspace.next : nullptr);
  const double extent = reduce_rows(given, map, points, shares);
  const double size = is_valid ? given.size_without_masks<WholeBlock>(extent) : 0;
  for (int k = threadIdx.x; k < points.n; k += blockDim.x) {
    const int j = map.columns[k];
    const double scale = column_scales(map, points)[k];
    const double own_scale = points.column_scales.data ? scale : 1;
    const bool varies = map.column_varies[k];
    of(points.y, given.point)[k] = given.tamed_y(j, size) / scale;
    put_bound(points, points.lower, 2 * points.m, k,
              varies ? given.lower[j] / scale : map.lower[k] / own_scale, shares);
    put_bound(points, points.upper, 2 * points.m + points.n, k,
              varies ? given.upper[j] / scale : map.upper[k] / own_scale, shares);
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
  report_of(points.reports, given.point) = {};
}

GPUPROJ_KERNEL restore(Model model, Given all, Mapping map, Pattern reduced, Points points,
                       Results results) {
  const GivenPoint given(model, all, blockIdx.x);
  const int point = given.point;
  if (points.progress[point] >= kInvalid) return;
  Arena arena{of(points.scratch, point)};
  double *const found = of(points.multipliers, point), *const multipliers =
                                                           given.multipliers_in(results);
  if (points.progress[point] < kDone) {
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
  const double* const x = points.progress[point] == kEmpty ? nullptr : of(points.candidates, point);
  restore_pushes(given, map, {model.pattern, given.entries, arena}, x, multipliers);
}

// Judges the candidates and the results' multipliers, which take m + n entries of the workspace.
GPUPROJ_KERNEL certify(Model model, Given all, Points points, Results results, int in_shared) {
  if (points.progress && points.progress[blockIdx.x] == kSettled) return;
  Arena workspace = workspace_of(points.scratch, blockIdx.x, in_shared);
  GivenPoint& given = block_point(model, all, workspace, in_shared);
  if (points.progress && points.progress[given.point] == kInvalid)
    return given.write_invalid<WholeBlock>(results);
  const double* const x =
      copied(of(points.candidates, given.point), given.n, workspace.take(given.n));
  double* const multipliers =
      copied(given.multipliers_in(results), given.m, workspace.take(given.m));
  const Report steps = points.reports ? report_of(points.reports, given.point) : Report{};
  conclude(given, x, multipliers, multipliers, workspace, results, steps);
}

// One block. The number of points that have not yet come as far as `progress`.
GPUPROJ_KERNEL count_behind(Points points, int progress, int* count) {
  Tally<int, 1, 1> tally{};
  for (int point = threadIdx.x; point < points.count; point += blockDim.x)
    tally.merge(0, points.progress[point] < progress);
  tally.reduce_over_block();
  if (threadIdx.x == 0) *count = tally.values[0];
}
