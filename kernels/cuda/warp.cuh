// The `Team` of shared/small_active_set.h, for a block that is one warp.
#pragma once

#include "cuda/reduce.cuh"

namespace gpuproj {

struct Warp : WholeBlock {
  __device__ static constexpr int stride() { return kWarp; }
  __device__ static void sync() { __syncthreads(); }

  template <class Real, class... Values>
  __device__ static void follow_best(Real& score, Values&... values) {
    Real best = score;
    int lane = first();
    for (int reach = kWarp / 2; reach > 0; reach /= 2) {
      const Real other = __shfl_down_sync(kWholeWarp, best, reach);
      const int owner = __shfl_down_sync(kWholeWarp, lane, reach);
      if (other > best) best = other, lane = owner;
    }
    lane = __shfl_sync(kWholeWarp, lane, 0);
    ((values = __shfl_sync(kWholeWarp, values, lane)), ...);
  }
};

}  // namespace gpuproj
