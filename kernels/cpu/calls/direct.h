// The kernels that take a point from the caller's arrays to the result.
#pragma once

#include "cpu/calls/work.h"

namespace gpuproj {

// As in gpuproj/_cpu/direct.py.
enum class DirectKernel { kBox, kDisjointRows, kIsotonic, kSmall, kShortRows };

// Returns the number of points that it leaves.
inline int sweep_with(DirectKernel kernel, const Lanes& lanes, const Problem& problem,
                      const Sweep& sweep) {
  using Kernel = DirectKernel;
  const int count = sweep.given.count;
  if (kernel == Kernel::kBox) sweep_box(problem, sweep);
  if (kernel == Kernel::kIsotonic) sweep_isotonic(problem, sweep);
  if (kernel == Kernel::kSmall || kernel == Kernel::kShortRows)
    lanes.for_points(count).solve_small(problem, sweep, kernel == Kernel::kShortRows);
  const auto left = [&] {
    const Answers::Status* const status = sweep.answers.status;
    return count - static_cast<int>(std::count(status, status + count, Answers::kSolved));
  };
  if (kernel == Kernel::kDisjointRows) sweep_simplex(problem, sweep);
  if ((kernel == Kernel::kDisjointRows || kernel == Kernel::kShortRows) && left())
    sweep_disjoint_rows(problem, sweep);
  return left();
}

}  // namespace gpuproj
