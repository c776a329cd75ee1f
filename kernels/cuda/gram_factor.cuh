// The dense factor of the constraints that one point holds, from their Gram matrix.
#pragma once

#include "cuda/packed_factor.cuh"

namespace gpuproj {

class GramFactor {
 public:
  // gpuproj/_cuda/elimination.py mirrors what this takes of each.
  __device__ GramFactor(const Elimination& tables, Arena& shared, Arena& scratch)
      : t_(tables),
        members_(reinterpret_cast<int*>(shared.take((t_.capacity + 1) / 2))),
        values_(shared.take(t_.capacity)),
        near_(shared.take(triangle(t_.shared_capacity))),
        far_(scratch.take(t_.capacity > t_.shared_capacity ? triangle(t_.capacity) : 0)) {}

  __device__ int count() const { return count_; }
  __device__ int member(int k) const { return members_[k]; }
  __device__ void clear() { count_ = 0; }

  // Appends the constraints that are wanted, in a fixed order. Returns whether all have found room.
  template <class IsWanted>
  __device__ bool append(IsWanted is_wanted) {
    __shared__ int by_warp[kMostWarps];
    const int lane = threadIdx.x % kWarp, end = t_.constraints;
    int own = 0;
    for (int c = threadIdx.x; c < end; c += blockDim.x) own += is_wanted(c);
    int so_far = own;
    for (int reach = 1; reach < kWarp; reach *= 2) {
      const int other = __shfl_sync(kWholeWarp, so_far, larger(lane - reach, 0));
      if (lane >= reach) so_far += other;
    }
    if (lane == kWarp - 1) by_warp[threadIdx.x / kWarp] = so_far;
    __syncthreads();
    int place = count_ + so_far - own, total = count_;
    for (unsigned warp = 0; warp < blockDim.x / kWarp; ++warp) {
      total += by_warp[warp];
      if (warp < threadIdx.x / kWarp) place += by_warp[warp];
    }
    for (int c = threadIdx.x; own > 0 && c < end && place < t_.capacity; c += blockDim.x) {
      if (is_wanted(c)) members_[place++] = c;
    }
    __syncthreads();
    count_ = smaller(total, t_.capacity);
    return total <= t_.capacity;
  }

  // Returns the least pivot. The normals have unit length, so a tiny one shows a dependence.
  __device__ double factorize(double shift) const {
    const PackedFactor<double> factor = packed();
    for (int k = threadIdx.x / kWarp; k < count_; k += blockDim.x / kWarp) {
      const double* const row = t_.gram + static_cast<long long>(members_[k]) * t_.constraints;
      for (int i = k + threadIdx.x % kWarp; i < count_; i += kWarp)
        factor.at(i, k) = row[members_[i]];
    }
    return factor.factorize([&](int) { return shift; });
  }

  // In place, on a value for each constraint. Those outside the factor get zeros.
  __device__ void solve(double* by_constraint) const {
    BlockPasses::each(count_, [&](int k) { values_[k] = by_constraint[members_[k]]; });
    BlockPasses::each(t_.constraints, [&](int c) { by_constraint[c] = 0; });
    packed().solve(values_, [&](int k, double value) { by_constraint[members_[k]] = value; });
  }

 private:
  __device__ PackedFactor<double> packed() const {
    return {count_ <= t_.shared_capacity ? near_ : far_, count_};
  }

  const Elimination& t_;
  int* const members_;
  double *const values_, *const near_, *const far_;
  int count_ = 0;
};

}  // namespace gpuproj
