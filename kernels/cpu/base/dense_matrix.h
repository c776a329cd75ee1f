// Small dense matrices, with rows padded so that their loops need no remainder.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

namespace gpuproj {

constexpr int kPadding = 4;

inline int padded(int length) { return (length + kPadding - 1) / kPadding * kPadding; }

struct DenseMatrix {
  double* operator[](int row) { return values.data() + static_cast<std::size_t>(row) * width; }
  const double* operator[](int row) const {
    return values.data() + static_cast<std::size_t>(row) * width;
  }

  // To zeros of that shape, in the same memory where it fits.
  void reset(int height, int length) {
    rows = height;
    width = padded(length);
    values.clear();
    values.resize(static_cast<std::size_t>(rows) * width);
  }

  // `length` is the other's width without its padding.
  void transpose(const DenseMatrix& other, int length) {
    reset(length, other.rows);
    for (int i = 0; i < other.rows; ++i) {
      for (int j = 0; j < length; ++j) (*this)[j][i] = other[i][j];
    }
  }

  int rows = 0, width = 0;
  std::vector<double> values;
};

inline __attribute__((always_inline)) double dense_dot(const double* a, const double* b,
                                                       int width) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int k = 0; k < width; ++k) sum += a[k] * b[k];
  return sum;
}

// sum += factors[k] * row(k) for k below count. Four rows a pass spare the loads and stores of sum.
template <class Row>
inline __attribute__((always_inline)) void add_rows(Row row, const double* factors, int count,
                                                    int width, double* sum) {
  int k = 0;
  for (; k + 4 <= count; k += 4) {
    const double *a = row(k), *b = row(k + 1), *c = row(k + 2), *d = row(k + 3);
    const double fa = factors[k], fb = factors[k + 1], fc = factors[k + 2], fd = factors[k + 3];
#pragma omp simd
    for (int j = 0; j < width; ++j) sum[j] += fa * a[j] + fb * b[j] + fc * c[j] + fd * d[j];
  }
  for (; k < count; ++k) {
    const double *a = row(k), factor = factors[k];
#pragma omp simd
    for (int j = 0; j < width; ++j) sum[j] += factor * a[j];
  }
}

// sum += matrix' factors
inline __attribute__((always_inline)) void add_rows(const DenseMatrix& matrix,
                                                    const double* factors, double* sum) {
  add_rows([&](int k) { return matrix[k]; }, factors, matrix.rows, matrix.width, sum);
}

}  // namespace gpuproj
