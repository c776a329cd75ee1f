// Goldfarb and Idnani's dual active set method, for small dense problems.
#pragma once

#include "cpu/base/stop.h"
#include "cpu/methods/active_set/dense_model.h"

namespace gpuproj {

// Leaves pending the points that have no solution or that come close to a degenerate face.
void solve_dense(const DenseModel& model, const Points& points, double tolerance, Stop& stop);

}  // namespace gpuproj
