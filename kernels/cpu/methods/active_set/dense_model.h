// A small dense polyhedron, with its equalities eliminated once.
//
// The equalities are A_E = R Q with orthonormal rows Q. Each other constraint, a row or a bounded
// variable, is C = W Q + N, where its normal N lies in their null space.
#pragma once

#include "cpu/base/dense_matrix.h"
#include "cpu/base/problem.h"

namespace gpuproj {

struct DenseModel {
  DenseModel(const Problem& problem, const std::vector<int>& equality_rows,
             const std::vector<int>& inequality_rows, const std::vector<int>& bounded_columns);

  // Takes other values, in the order of the problem's rows. For one point the Gram matrix is a
  // waste.
  void load(const double* entries, bool forms_gram);

  int constraints() const { return normals.rows; }

  int m, n;
  std::vector<int> equalities, dependent_equalities, rows, columns;
  DenseMatrix basis, basis_by_column;        // Q
  DenseMatrix inverse, inverse_by_column;    // of R
  DenseMatrix overlaps, overlaps_by_column;  // W
  DenseMatrix normals, normals_by_column;    // N
  DenseMatrix gram;                          // N N', or empty where that would be too large
  DenseMatrix dependencies;                  // the dependent equalities in terms of Q

 private:
  void spread(const double* entries, int i, double* row) const;
  void eliminate(const double* entries);
  void orthogonalize(double* row, double* shares, int count);

  Sparse pattern_;
  std::vector<int> equality_rows_;
  DenseMatrix wide_inverse_;
  std::vector<double> found_, shares_;
};

}  // namespace gpuproj
