// A block's working memory. It is shared memory where the launch has given it some.
#pragma once

#include "cuda/points.cuh"

#ifndef GPUPROJ_DYNAMIC_SHARED
#define GPUPROJ_DYNAMIC_SHARED(Value, name) extern __shared__ Value name[]
#endif

namespace gpuproj {

constexpr int kGivenTables = 10;

GPUPROJ_INLINE double* shared_memory() {
  GPUPROJ_DYNAMIC_SHARED(double, workspace);
  return workspace;
}

GPUPROJ_INLINE Arena workspace_of(const Vectors& scratch, int point, bool is_shared) {
  return {is_shared ? shared_memory() : of(scratch, point)};
}

template <class Values>
GPUPROJ_INLINE double* copied(const Values& values, int count, double* to) {
  for (int k = threadIdx.x; k < count; k += blockDim.x) to[k] = values[k];
  return to;
}

// Calls visit(row, column) for every `stride`-th cell from the `first`, with no division for each.
template <class Visit>
GPUPROJ_INLINE void each_cell(int height, int width, int first, int stride, Visit visit) {
  if (first >= height * width) return;
  const int down = height > 1 ? stride / width : 0, across = stride - down * width;
  int row = height > 1 ? first / width : 0;
#pragma unroll 2
  for (int column = first - row * width; row < height;) {
    visit(row, column);
    row += down, column += across;
    if (column >= width) ++row, column -= width;
  }
}

// The consecutive points that a block takes.
struct Share {
  __device__ Share(int total, int most)
      : first(blockIdx.x * most), count(smaller(most, total - first)) {}

  // Calls visit(point within the share, k), so that neighbouring threads meet neighbouring entries.
  template <class Visit>
  __device__ void each(int width, Visit visit) const {
    each_cell(count, width, threadIdx.x, blockDim.x, visit);
  }

  // The same, for this block's part among those along the grid's y.
  template <class Visit>
  __device__ void each_of_part(int width, Visit visit) const {
    each_cell(count, width, blockIdx.y * blockDim.x + threadIdx.x, gridDim.y * blockDim.x, visit);
  }

  __device__ long long place(int width, int point, int k) const {
    return static_cast<long long>(first + point) * width + k;
  }

  int first, count;
};

// The share's own rows, read once and coalesced. Its points count from 0 in what is returned.
// gpuproj/_cuda/workspace.py mirrors what this takes of the workspace.
GPUPROJ_INLINE const Given& staged(const Given& all, const Pattern& pattern, Share share,
                                   Arena& workspace, bool in_shared) {
  __shared__ Given copy;
  if (threadIdx.x == 0) copy = all;
  __syncthreads();
  const auto stage = [&](Table& table, int width) {
    const Table from = table;
    if (!from.stride) return;
    const int pitch = width | 1;  // which keeps threads with a row each off each other's banks
    double* const to =
        workspace.take((share.count * pitch + from.is_single) / (1 + from.is_single));
    share.each(width, [&](int point, int k) {
      const long long source = (share.first + point) * from.stride + k;
      if (from.is_single) {
        reinterpret_cast<float*>(to)[point * pitch + k] =
            static_cast<const float*>(from.data)[source];
      } else {
        to[point * pitch + k] = static_cast<const double*>(from.data)[source];
      }
    });
    __syncthreads();
    if (threadIdx.x == 0) table = {to, pitch, from.is_single};
  };
  const int m = pattern.m, n = pattern.n;
#pragma unroll 1
  for (int k = 0; k < kGivenTables && in_shared; ++k)
    stage(reinterpret_cast<Table*>(&copy)[k], k < 4    ? n
                                              : k < 8  ? m
                                              : k == 8 ? pattern.entries
                                                       : n * n);
  __syncthreads();
  return copy;
}

}  // namespace gpuproj
