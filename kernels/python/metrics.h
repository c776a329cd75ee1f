// The bindings of the check of a metric.
#pragma once

#include "cpu/factor/metrics.h"
#include "python/arrays.h"

namespace gpuproj {

inline void bind_metrics(nb::module_& module) {
  module.def(
      "is_definite",
      [](int n, const Indices& rows, const Indices& columns, const Reals& values, double diagonal) {
        return is_definite(to_sparse(n, n, rows, columns, values), diagonal);
      },
      kNoGil);
}

}  // namespace gpuproj
