// A chunk of points as the caller gave it, one point a row, and the way to the scaled problem.
#pragma once

#include "cuda/lines.cuh"

namespace gpuproj {

// A phase of SpaRSA takes each point from new to left.
enum Progress : int { kNew, kLive, kLeft, kInvalid };

GPUPROJ_INLINE double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }

struct GivenBound {
  const double* data;
  int stride;  // 0 where all points share the bound

  __device__ double at(int point, int k) const {
    const double bound = data[static_cast<long long>(point) * stride + k];
    return magnitude(bound) >= 1e20 ? bound * infinity() : bound;
  }
};

struct Chunk {
  __device__ const double* y_of(int point) const { return y + static_cast<long long>(point) * n; }
  __device__ double* scaled_multipliers_of(int point) const {
    return scaled_multipliers + static_cast<long long>(point) * m;
  }

  __device__ double& size_of(int point) const { return sizes[2 * point]; }  // masks left out
  __device__ double& mask_depth_of(int point) const { return sizes[2 * point + 1]; }

  // With a mask cut down to a depth at which it costs the other entries few digits.
  __device__ double tamed_y(int point, int j) const {
    const double depth = mask_depth_of(point);
    return clip(y_of(point)[j], lower.at(point, j) - depth, upper.at(point, j) + depth);
  }

  int m, n;
  const double* y;
  GivenBound row_lower, row_upper, lower, upper;
  const double *row_scales, *column_scales;  // scaled over given
  double *sizes, *scaled_multipliers;
  int *progress, *steps;
};

}  // namespace gpuproj

// CuPy passes arrays and scalars, so a kernel takes these and calls GPUPROJ_CHUNK to gather them.
#define GPUPROJ_CHUNK_PARAMETERS                                                             \
  int m, int n, const double *y, const double *row_lower, int row_lower_stride,              \
      const double *row_upper, int row_upper_stride, const double *lower, int lower_stride,  \
      const double *upper, int upper_stride, const double *row_scales,                       \
      const double *column_scales, double *sizes, double *scaled_multipliers, int *progress, \
      int *steps

#define GPUPROJ_CHUNK                                                                             \
  gpuproj::Chunk {                                                                                \
    m, n, y, {row_lower, row_lower_stride}, {row_upper, row_upper_stride}, {lower, lower_stride}, \
        {upper, upper_stride}, row_scales, column_scales, sizes, scaled_multipliers, progress,    \
        steps                                                                                     \
  }
