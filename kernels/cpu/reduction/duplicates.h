// Rows that are multiples of one another, merged into the first of them.
#pragma once

#include <numeric>

#include "cpu/reduction/presolve.h"

namespace gpuproj {

// By the caller's row: it is `ratios` times row `leaders`, and its bounds came from `sources`.
struct Merges {
  explicit Merges(int m) : leaders(m), ratios(m, 1) {
    std::iota(leaders.begin(), leaders.end(), 0);
    lower_sources = upper_sources = leaders;
  }

  std::vector<int> leaders, lower_sources, upper_sources;
  std::vector<double> ratios;
};

Merges merge_duplicate_rows(Presolved& problem, const Varying& varying);

}  // namespace gpuproj
