// From the kernels' answers to the caller's: restored, certified and rounded, a tile at a time.
#pragma once

#include "cpu/calls/lane_kernels.h"
#include "cpu/reduction/reduction.h"

namespace gpuproj {

// Returns the number of points that are not solved. A ray is left for the caller to check.
// Unless it `counts_blur`, the backward error alone decides.
int deliver(const LaneKernels& kernels, const Problem& given_problem, const Given& given,
            const Reduction& reduction, const Points& reduced, double tol, bool counts_blur,
            const Answers& answers);

}  // namespace gpuproj
