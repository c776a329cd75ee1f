// The `Variables` of shared/interior.h, for one point and a block of threads.
#pragma once

#include "cuda/points.cuh"
#include "shared/interior.h"

namespace gpuproj {

// It takes two pairs for each variable from the arena.
template <class Point, class Matrix>
class BlockVariables : public SingleVariables<double, Matrix> {
 public:
  using SingleVariables<double, Matrix>::length;

  __device__ BlockVariables(const Point& point, Arena& arena)
      : SingleVariables<double, Matrix>{point.matrix, point.is_soft()},
        p_(point),
        pairs_(reinterpret_cast<SidePair<double>*>(arena.take(4LL * length()))) {}

  __device__ void place_prices() const {}
  __device__ void place_walls(const double*, double) const {}
  __device__ bool is_fixed(int v) const { return !(variable(v).lower < variable(v).upper); }
  __device__ double anchor(int v) const { return variable(v).anchor; }
  __device__ double own_stiffness(int v) const {
    return gpuproj::own_stiffness(v >= p_.n,
                                  is_finite(variable(v).lower) || is_finite(variable(v).upper));
  }

  template <class Visit>
  __device__ void each_side(int v, Visit visit) const {
    const double least = variable(v).lower, most = variable(v).upper;
    if (least < most && is_finite(least)) visit(pairs_[v], Wall<double>{1, least});
    if (least < most && is_finite(most)) visit(pairs_[length() + v], Wall<double>{-1, most});
  }

 private:
  __device__ Variable variable(int v) const { return variable_of(p_, p_.m, p_.n, v, p_.extent); }

  const Point& p_;
  SidePair<double>* const pairs_;
};

}  // namespace gpuproj
