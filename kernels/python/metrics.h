// The bindings of the factors of dense metrics.
#pragma once

#include "cpu/factor/metrics.h"
#include "python/arrays.h"

namespace gpuproj {

inline void bind_metrics(nb::module_& module) {
  module.def(
      "invert_factors",
      [](const Table<const double>& metrics, const Table<double>& out) {
        require(metrics.ndim() == 3 && metrics.shape(1) == metrics.shape(2), "no stack of squares");
        invert_factors(metrics.data(), static_cast<int>(metrics.shape(0)),
                       static_cast<int>(metrics.shape(1)), checked_data(out, 1, metrics.size()));
      },
      kNoGil);
}

}  // namespace gpuproj
