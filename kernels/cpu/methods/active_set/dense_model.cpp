#include "cpu/methods/active_set/dense_model.h"

#include <cmath>

#include "cpu/base/vectorized.h"

namespace gpuproj {
namespace {

constexpr int kLargestGram = 512;
constexpr double kKeptShare = 0.25;   // of its square, with which one pass has lost no digit
constexpr double kDependent = 1e-10;  // what is left of a unit row that the others span

}  // namespace

// Gram-Schmidt of a unit row against the first `count` rows of the basis. Twice is enough.
GPUPROJ_VECTORIZED void DenseModel::orthogonalize(double* row, double* shares, int count) {
  std::vector<double>& found = found_;
  found.resize(count);
  for (int pass = 0; pass < 2; ++pass) {
    for (int k = 0; k < count; ++k) {
      found[k] = -dense_dot(basis[k], row, basis.width);
      shares[k] -= found[k];
    }
    add_rows([&](int k) { return basis[k]; }, found.data(), count, basis.width, row);
    if (dense_dot(row, row, basis.width) > kKeptShare) return;
  }
}

void DenseModel::spread(const double* entries, int i, double* row) const {
  const int first = pattern_.start[i], end = pattern_.start[i + 1];
  if (end - first == n) {
    std::copy_n(entries + first, n, row);
  } else {
    for (int p = first; p < end; ++p) row[pattern_.index[p]] = entries[p];
  }
}

void DenseModel::eliminate(const double* entries) {
  equalities.clear();
  dependent_equalities.clear();
  const int most = std::min(static_cast<int>(equality_rows_.size()), n);
  basis.reset(most + 1, n);
  DenseMatrix& wide_inverse = wide_inverse_;
  std::vector<double>& shares = shares_;
  wide_inverse.reset(most, most);
  for (int i : equality_rows_) {
    const int rank = static_cast<int>(equalities.size());
    double* const row = basis[rank];
    shares.assign(rank, 0);
    std::fill_n(row, n, 0);
    spread(entries, i, row);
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
  basis_by_column.transpose(basis, n);
  inverse_by_column.transpose(wide_inverse, rank);
  inverse.transpose(inverse_by_column, rank);
  dependencies.reset(static_cast<int>(dependent_equalities.size()), rank);
  for (int d = 0; d < dependencies.rows; ++d) {
    shares.assign(n, 0);
    spread(entries, dependent_equalities[d], shares.data());
    for (int k = 0; k < rank; ++k) dependencies[d][k] = dense_dot(shares.data(), basis[k], n);
  }
}

GPUPROJ_VECTORIZED static void fill_gram(const DenseMatrix& normals, const DenseMatrix& by_column,
                                         DenseMatrix& gram) {
  for (int c = 0; c < gram.rows; ++c) add_rows(by_column, normals[c], gram[c]);
}

DenseModel::DenseModel(const Problem& problem, const std::vector<int>& equality_rows,
                       const std::vector<int>& inequality_rows,
                       const std::vector<int>& bounded_columns)
    : m(problem.m()),
      n(problem.n()),
      rows(inequality_rows),
      columns(bounded_columns),
      pattern_(problem.rows),
      equality_rows_(equality_rows) {
  load(pattern_.value.data(), true);
}

void DenseModel::load(const double* entries, bool forms_gram) {
  eliminate(entries);
  const int count = static_cast<int>(rows.size() + columns.size());
  normals.reset(count, n);
  overlaps.reset(count, basis.rows);
  int c = 0;
  for (int i : rows) spread(entries, i, normals[c++]);
  for (int j : columns) normals[c++][j] = 1;
  for (c = 0; c < count && basis.rows > 0; ++c) orthogonalize(normals[c], overlaps[c], basis.rows);
  normals_by_column.transpose(normals, n);
  overlaps_by_column.transpose(overlaps, basis.rows);
  gram.reset(forms_gram && count <= kLargestGram ? count : 0, count);
  fill_gram(normals, normals_by_column, gram);
}

}  // namespace gpuproj
