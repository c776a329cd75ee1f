// A matrix whose variables form a table, as in a transport: each is in one of the table's rows,
// which are disjoint, and in one of the fewer coupling rows, which are its columns.
#pragma once

#include <optional>

#include "cpu/base/problem.h"

namespace gpuproj {

constexpr int kMostTableWidth = 512;  // on the CPU, whose factor of that size has no blocks

struct VariableTable {
  int height() const { return static_cast<int>(rows.size()); }
  int width() const { return static_cast<int>(coupling_rows.size()); }
  // Whether so many points are quicker one at a time than in lanes. A narrow table cannot fill the
  // vectors along its rows, and a tile of large ones does not fit in the cache.
  bool beats_lanes(int count) const {
    return count <= 4 || width() >= 48 || variables.size() >= 1 << 15;
  }

  std::vector<int> rows, coupling_rows;
  // By cell: its variable or -1, and that variable's entry in either row.
  std::vector<int> variables;
  std::vector<double> row_entries, column_entries;
};

// There is none unless the matrix is connected, and a quarter of the cells have a variable.
std::optional<VariableTable> find_table(const Problem& problem, int most_width = kMostTableWidth);

}  // namespace gpuproj
