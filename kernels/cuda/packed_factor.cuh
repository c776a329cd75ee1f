// A small dense L D L' factor for all threads of a block, packed by columns. It keeps L D below the
// diagonal, and each pivot's inverse on it.
#pragma once

#include "cuda/matrix.cuh"

namespace gpuproj {

GPUPROJ_INLINE int triangle(int side) { return side * (side + 1) / 2; }

template <class Real>
struct PackedFactor {
  // For i at least k.
  __device__ Real& at(int i, int k) const { return entries[k * count - triangle(k) + i]; }

  // Adds shift(k) to each pivot, which is also its floor. Returns the least pivot.
  template <class Shift>
  __device__ Real factorize(Shift shift) const {
    const int lane = threadIdx.x % kWarp, warp = threadIdx.x / kWarp, warps = blockDim.x / kWarp;
    const auto invert = [&](int k) { at(k, k) = 1 / (magnitude(at(k, k)) + shift(k)); };
    __syncthreads();
    if (threadIdx.x == 0 && count) invert(0);
    Real largest = 1;
    for (int j = 0; j < count; ++j) {
      __syncthreads();
      const Real *const done = &at(j, j) - j, inverse = done[j];
      largest = larger(largest, inverse);
      // A column and its mirror image have as many entries together as every other such pair.
      for (int near = j + 1 + warp, far = count - 1 - warp; near <= far;
           near += warps, far -= warps) {
        const int first = count - near, both = first + (near < far ? count - far : 0);
        for (int place = lane; place < both; place += kWarp) {
          const int k = place < first ? near : far, i = k + (place < first ? place : place - first);
          at(i, k) -= done[k] * inverse * done[i];
        }
      }
      if (threadIdx.x == 0 && j + 1 < count) invert(j + 1);
    }
    __syncthreads();
    return 1 / largest;
  }

  // Calls found(k, that entry of the solution). It spoils the `values`.
  template <class Found>
  __device__ void solve(Real* values, Found found) const {
    for (int j = 0; j < count; ++j) {
      for (int i = j + 1 + threadIdx.x; i < count; i += blockDim.x)
        values[i] -= at(i, j) * (at(j, j) * values[j]);
      __syncthreads();
    }
    for (int j = count - 1; j >= 0; --j) {
      for (int i = threadIdx.x; i <= j; i += blockDim.x) {
        const Real known = values[j] * at(j, j);
        if (i < j) values[i] -= at(j, i) * known;
        if (i == j) found(j, known);
      }
      __syncthreads();
    }
  }

  Real* entries;
  int count;
};

}  // namespace gpuproj
