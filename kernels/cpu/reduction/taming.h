// Brings the entries of a point to one scale, so that a huge one costs the others no digits.
//
// A mask is an entry of y that lies far beyond its bound, compared with the rest of its block.
// While its variable stays on that bound, any other value that keeps it there gives the same
// answer.
#pragma once

#include "cpu/base/problem.h"

namespace gpuproj {

// Writes each block's size to `sizes`, a row a point, leaving out what lies `reach` times beyond
// the rest. Returns whether there are such masks.
bool measure_blocks(const Problem& problem, const Points& points, double reach, double* sizes);

// Writes y with its masks cut down to `reach` times their block's size. An equality whose variables
// are all masked first lifts them to their bounds, and `lifts` gets the multipliers for that.
// `is_cut` marks the entries whose variables must stay on their bounds.
void tame_masks(const Problem& problem, const Points& points, double reach, const double* sizes,
                double* y, double* lifts, bool* is_cut);

// Sets to zero the starts that are not finite, or absurd for the size of their block.
void drop_absurd_starts(const Problem& problem, const Points& points, const double* sizes);

}  // namespace gpuproj
