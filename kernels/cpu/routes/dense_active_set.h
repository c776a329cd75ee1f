// Goldfarb and Idnani's dual active set method, for small dense problems.
#pragma once

#include "cpu/routes/dense_model.h"
#include "cpu/stop.h"

namespace gpuproj {

// Leaves pending the points that have no solution or that come close to a degenerate face.
void solve_dense(const DenseModel& model, const Points& points, double tolerance, Stop& stop);

}  // namespace gpuproj
