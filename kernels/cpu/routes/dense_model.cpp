#include "cpu/routes/dense_model.h"

#include <cmath>

#include "cpu/vectorized.h"

namespace gpuproj {
namespace {

constexpr int kLargestGram = 512;
constexpr double kDependent = 1e-10;  // what is left of a unit row that the others span

}  // namespace

// Gram-Schmidt against the first `count` rows of the basis. Twice is enough.
GPUPROJ_VECTORIZED void DenseModel::orthogonalize(double* row, double* shares, int count) const {
  std::vector<double> found(count);
  for (int pass = 0; pass < 2; ++pass) {
    for (int k = 0; k < count; ++k) {
      found[k] = -dense_dot(basis[k], row, basis.width);
      shares[k] -= found[k];
    }
    add_rows([&](int k) { return basis[k]; }, found.data(), count, basis.width, row);
  }
}

void DenseModel::eliminate(const Problem& problem, const std::vector<int>& equality_rows) {
  const int most = std::min(static_cast<int>(equality_rows.size()), n);
  basis = DenseMatrix(most + 1, n);
  DenseMatrix wide_inverse(most, most);
  for (int i : equality_rows) {
    const int rank = static_cast<int>(equalities.size());
    double* const row = basis[rank];
    std::vector<double> shares(rank);
    std::fill_n(row, n, 0);
    problem.rows.add_to(i, 1, row);
    orthogonalize(row, shares.data(), rank);
    const double norm = std::sqrt(dense_dot(row, row, n));
    if (norm <= kDependent || rank == n) {
      dependent_equalities.push_back(i);
      continue;
    }
    for (int j = 0; j < n; ++j) row[j] /= norm;
    for (double& share : shares) share /= -norm;
    add_rows([&](int k) { return wide_inverse[k]; }, shares.data(), rank, rank, wide_inverse[rank]);
    wide_inverse[rank][rank] = 1 / norm;
    equalities.push_back(i);
  }
  const int rank = wide_inverse.rows = basis.rows = static_cast<int>(equalities.size());
  basis_by_column = basis.transposed(n);
  inverse_by_column = wide_inverse.transposed(rank);
  inverse = inverse_by_column.transposed(rank);
  dependencies = DenseMatrix(static_cast<int>(dependent_equalities.size()), rank);
  for (int d = 0; d < dependencies.rows; ++d) {
    for (int k = 0; k < rank; ++k)
      dependencies[d][k] = problem.rows.dot(dependent_equalities[d], basis[k]);
  }
}

GPUPROJ_VECTORIZED static void fill_gram(const DenseMatrix& normals, const DenseMatrix& by_column,
                                         DenseMatrix& gram) {
  for (int c = 0; c < gram.rows; ++c) add_rows(by_column, normals[c], gram[c]);
}

DenseModel::DenseModel(const Problem& problem, const std::vector<int>& equality_rows,
                       const std::vector<int>& inequality_rows,
                       const std::vector<int>& bounded_columns)
    : m(problem.m()), n(problem.n()), rows(inequality_rows), columns(bounded_columns) {
  eliminate(problem, equality_rows);
  const int count = static_cast<int>(rows.size() + columns.size());
  normals = DenseMatrix(count, n);
  overlaps = DenseMatrix(count, basis.rows);
  int c = 0;
  for (int i : rows) problem.rows.add_to(i, 1, normals[c++]);
  for (int j : columns) normals[c++][j] = 1;
  for (c = 0; c < count; ++c) orthogonalize(normals[c], overlaps[c], basis.rows);
  normals_by_column = normals.transposed(n);
  overlaps_by_column = overlaps.transposed(basis.rows);
  if (count > kLargestGram) return;
  gram = DenseMatrix(count, count);
  fill_gram(normals, normals_by_column, gram);
}

}  // namespace gpuproj
