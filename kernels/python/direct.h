// The bindings of the kernels that take a point from the caller's arrays to the result.
#pragma once

#include "python/gil.h"
#include "python/reduction.h"

namespace gpuproj {

// As in gpuproj/_cpu/direct.py.
enum DirectKernel {
  kBoxKernel,
  kDisjointRowsKernel,
  kIsotonicKernel,
  kSmallKernel,
  kShortRowsKernel
};

inline void bind_direct(nb::module_& module) {
  module.def("sweep", [](int kernel, const LaneKernels& lanes, const HeldGiven& given,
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
    return without_gil([&] {
      if (kernel == kBoxKernel) sweep_box(problem, sweep);
      if (kernel == kIsotonicKernel) sweep_isotonic(problem, sweep);
      if (kernel == kSmallKernel || kernel == kShortRowsKernel)
        lanes.solve_small(problem, sweep, kernel == kShortRowsKernel);
      if (kernel == kDisjointRowsKernel) sweep_simplex(problem, sweep);
      if (kernel == kDisjointRowsKernel || kernel == kShortRowsKernel)
        sweep_disjoint_rows(problem, sweep);
      return given.count -
             std::count(sweep.answers.status, sweep.answers.status + given.count, Answers::kSolved);
    });
  });
}

}  // namespace gpuproj
