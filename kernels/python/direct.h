// The bindings of the kernels that take a point from the caller's arrays to the result.
#pragma once

#include "cpu/calls/direct.h"
#include "cpu/factor/metrics.h"
#include "python/gil.h"
#include "python/reduction.h"

namespace gpuproj {

inline void bind_direct(nb::module_& module) {
  module.def(
      "invert_factors",
      [](const Table<const double>& metrics, const Table<double>& out) {
        require(metrics.ndim() == 3 && metrics.shape(1) == metrics.shape(2), "no stack of squares");
        invert_factors(metrics.data(), static_cast<int>(metrics.shape(0)),
                       static_cast<int>(metrics.shape(1)), checked_data(out, 1, metrics.size()));
      },
      kNoGil);
  module.def("sweep", [](int kernel, const Lanes& lanes, const HeldGiven& given,
                         const Reals& inverse_weights, double tol, Stop& stop, const AnyOutput& x,
                         const Table<double>& multipliers, const Vector<double>& errors,
                         const Vector<std::int8_t>& status, const Table<std::int32_t>& counters) {
    const Problem& problem = *given.problem;
    const Sweep sweep{
        given,
        inverse_weights.size() ? checked_data(inverse_weights, 1, problem.n()) : nullptr,
        tol,
        to_answers(given, x, multipliers, errors, status),
        {checked_data(counters, given.count, kCounters), kCounters},
        stop};
    return without_gil([&] { return sweep_with(DirectKernel{kernel}, lanes, problem, sweep); });
  });
}

}  // namespace gpuproj
