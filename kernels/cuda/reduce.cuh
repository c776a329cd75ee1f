// Reductions over a block, in an order that does not depend on timing.
#pragma once

#include "cuda/lines.cuh"

// Left to itself, the compiler spills a few registers to fit one more block on a multiprocessor.
#define GPUPROJ_KERNEL extern "C" __global__ void __launch_bounds__(kMostThreads, 2)
#define GPUPROJ_WARP_KERNEL extern "C" __global__ void __launch_bounds__(kWarp, 12)
#define GPUPROJ_LIGHT_WARP_KERNEL extern "C" __global__ void __launch_bounds__(kWarp, 16)
#define GPUPROJ_THREAD_KERNEL extern "C" __global__ void __launch_bounds__(64, 1)
#define GPUPROJ_LARGE_KERNEL extern "C" __global__ void __launch_bounds__(kMostThreads, 1)

// For an argument whose address is taken. Each thread would otherwise copy it first of all, which
// is most of what a block costs that finds its point settled.
#ifdef __CUDACC__
#define GPUPROJ_IN_PLACE const __grid_constant__
#else
#define GPUPROJ_IN_PLACE const
#endif

namespace gpuproj {

constexpr int kMostThreads = 256;
constexpr unsigned kWholeWarp = 0xffffffffu;
constexpr int kMostWarps = kMostThreads / kWarp;

// The first `kSums` of the values are added up, and of the others the largest is taken.
template <class Value, int kCount, int kSums>
struct Tally {
  __device__ void merge(int k, Value other) {
    values[k] = k < kSums ? values[k] + other : larger(values[k], other);
  }

  // Every thread of the block calls this. Thread 0 gets the result.
  __device__ void reduce_over_block() { merge_warps(threadIdx.x == 0); }

  // The same, and every thread gets the result.
  __device__ void share_over_block() {
    merge_warps(true);
    __syncthreads();
  }

  // The same, where each lane has a point of its own. The first warp gets the results.
  __device__ void reduce_over_warps() {
    __shared__ Value by_thread[kCount][kMostThreads];
#pragma unroll
    for (int k = 0; k < kCount; ++k) by_thread[k][threadIdx.x] = values[k];
    __syncthreads();
    for (unsigned other = threadIdx.x + kWarp; threadIdx.x < kWarp && other < blockDim.x;
         other += kWarp) {
#pragma unroll
      for (int k = 0; k < kCount; ++k) merge(k, by_thread[k][other]);
    }
  }

  __device__ void merge_warps(bool wants_result) {
    __shared__ Value by_warp[kCount][kMostWarps];
#pragma unroll
    for (int k = 0; k < kCount; ++k) {
      for (int reach = kWarp / 2; reach > 0; reach /= 2) {
        merge(k, __shfl_down_sync(kWholeWarp, values[k], reach));
      }
      if (threadIdx.x % kWarp == 0) by_warp[k][threadIdx.x / kWarp] = values[k];
    }
    __syncthreads();
    if (!wants_result) return;
#pragma unroll
    for (int k = 0; k < kCount; ++k) values[k] = by_warp[k][0];
#pragma unroll 1
    for (unsigned warp = 1; warp < blockDim.x / kWarp; ++warp) {
#pragma unroll
      for (int k = 0; k < kCount; ++k) merge(k, by_warp[k][warp]);
    }
  }

  Value values[kCount];
};

// The threads that share a piece of work: each takes every `stride`-th item from its `first`.
struct OneThread {
  __device__ static int first() { return 0; }
  __device__ static int stride() { return 1; }
  template <class Sums>
  __device__ static void share(Sums&) {}
};

struct WholeBlock {
  __device__ static int first() { return threadIdx.x; }
  __device__ static int stride() { return blockDim.x; }
  template <class Sums>
  __device__ static void share(Sums& tally) {
    tally.share_over_block();
  }
};

}  // namespace gpuproj
