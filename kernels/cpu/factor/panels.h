// The layout and the schedule of an LDL' factor that has room for every face.
//
// All faces share this pattern, so the lanes can each factor their own in lockstep. Columns of L
// with the same rows form a panel, stored row by row, its own columns' rows first.
#pragma once

#include <vector>

#include "cpu/factor/analysis.h"

namespace gpuproj {

constexpr int kPanelWidth = 4;

struct Panels {
  struct Panel {
    int width, height;
    int first_node;   // in `nodes`
    int first_entry;  // in the factor
  };

  explicit Panels(const Analysis& analysis);

  int m;
  Saddle saddle;
  int entries = 0;
  std::vector<Panel> panels;
  // Each panel's rows: a row of the unordered problem, or m + k for the k-th dense column.
  std::vector<int> nodes;
  // The entries that the panels update, in the order that they do so.
  std::vector<int> targets;
  // For each column of A, the entries that it adds to, and by how much at weight 1.
  Sparse products;
  std::vector<int> dense_columns;
  // To form those from other values: where each column's entries lie in the unordered rows.
  std::vector<int> column_starts, entry_places;
  std::vector<char> is_dense;
};

}  // namespace gpuproj
