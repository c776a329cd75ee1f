// Reductions that hold for every y: fixed variables, and singleton, redundant and forcing rows.
//
// A contradiction is left in the problem, where the finisher finds its ray.
#pragma once

#include <array>
#include <cmath>
#include <vector>

#include "cpu/base/problem.h"

namespace gpuproj {

// Two numbers count as equal within this share of the terms that formed them.
constexpr double kEqualShare = 8 * kRounding;

struct Bounds {
  std::array<const std::vector<double>*, 4> sides() const {
    return {&row_lower, &row_upper, &lower, &upper};
  }

  std::vector<double> row_lower, row_upper, lower, upper;
};

// Each push is a row that presolve turned into bounds. Its line lists the columns that it bounded.
struct Pushes {
  Sparse columns;
  std::vector<double> bounds;  // one for each entry of `columns`
  std::vector<int> rows;
  std::vector<double> signs;  // +1 where the row is held at its lower bound
};

// The problem in the caller's numbering, less the entries that are gone.
struct Presolved {
  Sparse rows;
  Bounds bounds;
  std::vector<char> is_kept;  // by row
  Pushes pushes;
  std::vector<double> fixed_parts;  // by row: what fixed variables add to its activity
};

// The rows and the columns whose bounds a call may replace. Nothing is concluded from those.
struct Varying {
  std::vector<char> rows, columns;
};

Presolved presolve(const Problem& problem, Bounds bounds, const Varying& varying);

// The values of t that keep `factor` times t within a row's bounds.
struct Interval {
  Interval(double row_lower, double row_upper, double factor)
      : lower((factor > 0 ? row_lower : row_upper) / factor),
        upper((factor > 0 ? row_upper : row_lower) / factor) {}

  double lower, upper;
};

}  // namespace gpuproj
