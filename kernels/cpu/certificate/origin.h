// Moves y along the rows that its answer holds. That keeps the answer, and with the right
// multipliers it brings a distant y near, where the certificate can pin x down.
#pragma once

#include "cpu/base/problem.h"

namespace gpuproj {

// Writes y + A'(the sum of `count` vectors of multipliers) / weights, from an exact sum. `entries`
// and `weights` may be null.
void move_origin(const Problem& problem, const double* entries, const double* weights,
                 const double* y, const double* multipliers, int count, double* moved);

}  // namespace gpuproj
