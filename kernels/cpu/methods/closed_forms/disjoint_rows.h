// Rows that share no variable, such as simplices and knapsacks: one scalar equation a row.
#pragma once

#include "cpu/base/problem.h"
#include "cpu/base/stop.h"

namespace gpuproj {

// Leaves pending the points that have no solution, for the finisher to find their ray.
void solve_disjoint_rows(const Problem& problem, const Points& points, Stop& stop);

}  // namespace gpuproj
