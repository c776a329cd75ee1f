#include "cpu/problem.h"

#include "cpu/vectorized.h"
#include "shared/arithmetic.h"

namespace gpuproj {
namespace {

GPUPROJ_VECTORIZED double distance_from_zero(const double* lower, const double* upper, int count) {
  double distance = 0;
#pragma omp simd reduction(max : distance)
  for (int k = 0; k < count; ++k) distance = larger(distance, larger(lower[k], -upper[k]));
  return distance;
}

}  // namespace

double Points::extent(int point, int m, int n) const {
  return larger(size[point], larger(distance_from_zero(row_lower[point], row_upper[point], m),
                                    distance_from_zero(lower[point], upper[point], n)));
}

}  // namespace gpuproj
