// What all points of a convex program share: the scales of its matrix, and the pattern of the
// system in shared/program/system.h.
#pragma once

#include "cpu/factor/ordering.h"
#include "shared/program/system.h"

namespace gpuproj {

struct ProgramLayout {
  // `off_diagonal` has Q's other entries, in both triangles. With `has_own_entries`, the problem is
  // only a pattern.
  ProgramLayout(const Problem& problem, Sparse off_diagonal, bool has_own_entries,
                Order wanted = Order::kSparsest);

  KeptColumns kept() const {
    return {static_cast<int>(kept_columns.size()), edge_starts.back(), kept_columns.data(),
            edge_starts.data(), nodes.data()};
  }

  std::vector<double> row_scales, column_scales;
  // Both have the blocks that rows or Q connect.
  Problem given, scaled;
  Sparse given_couplings, couplings;
  std::vector<int> kept_columns, edge_starts{0}, nodes;
  // Its rows are the nodes of the factor, and its columns those of A and then the edges.
  Problem system;
  Ordering ordering;

 private:
  Problem system_of(bool keeps_all);
  Saddle saddle() const { return {static_cast<int>(kept_columns.size()), given.n()}; }
};

}  // namespace gpuproj
