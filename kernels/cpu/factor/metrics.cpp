#include "cpu/factor/metrics.h"

#include <cstddef>

#include "cpu/base/vectorized.h"
#include "shared/dense_metric.h"

namespace gpuproj {

GPUPROJ_VECTORIZED void invert_factors(const double* metrics, int count, int n, double* out) {
  const std::ptrdiff_t size = static_cast<std::ptrdiff_t>(n) * n;
  for (int point = 0; point < count; ++point)
    invert_factor<double, Alone>(n, metrics + point * size, out + point * size, false);
}

}  // namespace gpuproj
