// The `Variables` of shared/interior.h, for one point and a block of threads.
#pragma once

#include "cuda/reduced.cuh"
#include "shared/interior.h"

namespace gpuproj {

// It takes two pairs for each variable from the arena.
class BlockVariables : public SingleVariables<double, BlockMatrix<const double*>> {
 public:
  __device__ BlockVariables(const ReducedPoint& point, Arena& arena)
      : SingleVariables{point.matrix},
        p_(point),
        pairs_(reinterpret_cast<SidePair<double>*>(arena.take(4LL * length()))) {}

  __device__ void place_walls(const double*, double) const {}
  __device__ bool is_fixed(int v) const { return !(lower(v) < upper(v)); }
  __device__ double anchor(int v) const { return is_fixed(v) ? lower(v) : v < p_.n ? p_.y[v] : 0; }
  __device__ double own_stiffness(int v) const {
    return gpuproj::own_stiffness(v >= p_.n, is_finite(lower(v)) || is_finite(upper(v)));
  }

  template <class Visit>
  __device__ void each_side(int v, Visit visit) const {
    const double least = lower(v), most = upper(v);
    if (least < most && is_finite(least)) visit(pairs_[v], Wall<double>{1, least});
    if (least < most && is_finite(most)) visit(pairs_[length() + v], Wall<double>{-1, most});
  }

 private:
  __device__ double lower(int v) const { return v < p_.n ? p_.lower[v] : p_.row_lower[v - p_.n]; }
  __device__ double upper(int v) const { return v < p_.n ? p_.upper[v] : p_.row_upper[v - p_.n]; }

  const ReducedPoint& p_;
  SidePair<double>* const pairs_;
};

}  // namespace gpuproj
