// The one ordering and symbolic analysis of a polyhedron, shared by all its factors.
//
// With S the sparse columns of A and D the dense ones, the matrix that gets factored is
//
//     [ S S' + shift I    D ]
//     [ D'               -I ]
//
// so a dense column costs one more node instead of filling the factor.
#pragma once

#include <vector>

#include "cpu/base/interleaved.h"
#include "cpu/base/problem.h"

namespace gpuproj {

// A shallow tree suits a GPU, which pays for each of its levels. It costs some more entries.
enum class Order { kAsGiven, kSparsest, kShallow };

// For the system of shared/program/system.h. Its first rows have negative pivots. Its last columns
// are edges, which have two entries and add nothing to the diagonal.
struct Saddle {
  int negative_rows = 0, first_edge = std::numeric_limits<int>::max();
};

struct Analysis {
  // Where the rows stay as they are, the factor counts as full.
  Analysis(const Problem& unordered, std::vector<int> dense, Order wanted, Saddle signs = {});
  // The same for other values of the unordered matrix.
  Analysis(const Analysis& like, const double* entries);

  // For each entry of the ordered columns, its place in the unordered rows.
  std::vector<int> unordered_places() const;

  int nodes() const { return problem.m() + static_cast<int>(dense_columns.size()); }

  // The sorted rows of each column of L, its diagonal first. Only the indices are filled.
  Sparse factor_pattern() const;

  // The elimination tree of the rows, by position. A root has -1.
  std::vector<int> parents() const;

  Saddle saddle;
  std::vector<int> dense_columns;
  std::vector<int> node_of_column;  // -1 for a sparse column
  std::vector<int> order;           // the unordered row at each position
  std::vector<int> row_starts;      // of the unordered problem
  std::vector<int> column_counts;   // of the factor, with every row and column in it
  double factor_entries = 0;
  double factor_flops = 0;
  Problem problem;  // rows in `order`, so that nothing is permuted in the loop
  InterleavedRows interleaved;

 private:
  Problem ordered(const Problem& unordered, Order wanted);
};

}  // namespace gpuproj
