// Reductions that hold for every y: fixed variables, and singleton, redundant and forcing rows.
//
// A contradiction is left in the problem, where the finisher finds its ray.
#pragma once

#include <cmath>
#include <vector>

#include "cpu/reduction/mapping.h"

namespace gpuproj {

// Two numbers count as equal within this share of the terms that formed them.
constexpr double kEqualShare = 8 * kRounding;

struct Bounds {
  std::vector<double> row_lower, row_upper, lower, upper;
};

// The problem in the caller's numbering, less the entries that are gone.
struct Presolved {
  Sparse rows;
  Bounds bounds;
  std::vector<char> is_kept;  // by row
  Pushes pushes;
};

Presolved presolve(const Problem& problem, Bounds bounds);

// The values of t that keep `factor` times t within a row's bounds.
struct Interval {
  Interval(double row_lower, double row_upper, double factor)
      : lower((factor > 0 ? row_lower : row_upper) / factor),
        upper((factor > 0 ? row_upper : row_lower) / factor) {}

  double lower, upper;
};

}  // namespace gpuproj
