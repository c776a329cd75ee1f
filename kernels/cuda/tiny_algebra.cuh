// The `Algebra` and the `Factor` of shared/algebra.h for one thread. The sizes and the pattern are
// fixed when NVRTC compiles, so that every loop unrolls and a point's data can stay in registers.
//
// GPUPROJ_PATTERN has a number for each row, in which bit j stands for an entry in column j.
#pragma once

#include "cuda/points.cuh"

namespace gpuproj {

constexpr int kRows = GPUPROJ_ROWS, kColumns = GPUPROJ_COLUMNS;

GPUPROJ_INLINE bool has_entry(int i, int j) {
  constexpr unsigned kPattern[] = {GPUPROJ_PATTERN};
  return kPattern[i] >> j & 1;
}

template <class Visit>
GPUPROJ_INLINE void unrolled(int count, Visit visit) {
#pragma unroll
  for (int k = 0; k < count; ++k) visit(k);
}

// Calls visit(i, j, the entry's place in the order of the rows).
template <class Visit>
GPUPROJ_INLINE void each_place(Visit visit) {
  int place = 0;
  unrolled(kRows, [&](int i) {
    unrolled(kColumns, [&](int j) {
      if (has_entry(i, j)) visit(i, j, place++);
    });
  });
}

template <class Real>
class TinyMatrix {
 public:
  static constexpr int m = kRows, n = kColumns;

  // It brings the rows to unit norm. An empty one, or one beyond the range of Real, leaves NaN.
  __device__ explicit TinyMatrix(const Vector& entries) {
    Real squares[m] = {};
    each_place([&](int i, int j, int p) {
      a_[i][j] = entries.as<Real>(p);
      squares[i] += a_[i][j] * a_[i][j];
    });
    unrolled(m, [&](int i) { inverse_norms[i] = 1 / root_of(squares[i]); });
    each_place([&](int i, int j, int) { a_[i][j] *= inverse_norms[i]; });
  }

  template <class Visit>
  GPUPROJ_MEMBER static void each(int count, Visit visit) {
    unrolled(count, visit);
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_row(const Real* x, Visit visit) const {
    unrolled(m, [&](int i) {
      Product<Real> product{0, 0};
      unrolled(n, [&](int j) { add(product, i, j, x[j]); });
      visit(i, product);
    });
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_column(const Real* multipliers, Visit visit) const {
    unrolled(n, [&](int j) {
      Product<Real> product{0, 0};
      unrolled(m, [&](int i) { add(product, i, j, multipliers[i]); });
      visit(j, product);
    });
  }

  template <class... Values>
  GPUPROJ_MEMBER static void add_up(Values&...) {}
  template <class... Values>
  GPUPROJ_MEMBER static void take_largest(Values&...) {}

  // An entry of A diag(weights) A'.
  GPUPROJ_MEMBER Real gram(int i, int k, const Real* weights) const {
    Real sum = 0;
    unrolled(n, [&](int j) {
      if (has_entry(i, j) && has_entry(k, j)) sum += a_[i][j] * weights[j] * a_[k][j];
    });
    return sum;
  }

  Real inverse_norms[m];

 private:
  GPUPROJ_MEMBER static float root_of(float a) { return sqrtf(a); }
  GPUPROJ_MEMBER static double root_of(double a) { return sqrt(a); }

  GPUPROJ_MEMBER void add(Product<Real>& product, int i, int j, Real value) const {
    if (!has_entry(i, j)) return;
    product.sum += a_[i][j] * value;
    product.terms += magnitude(a_[i][j]) * magnitude(value);
  }

  Real a_[m][n];
};

// L D L', with the inverse of each pivot on the diagonal.
template <class Real>
class TinyFactor {
 public:
  __device__ explicit TinyFactor(const TinyMatrix<Real>& matrix) : matrix_(matrix) {}

  GPUPROJ_MEMBER void factorize(const Real* weights, const Real* diagonal) {
    unrolled(kRows, [&](int i) {
      Real scaled[kRows] = {};  // this row of L D
      unrolled(kRows, [&](int k) {
        if (k > i) return;
        Real entry = matrix_.gram(i, k, weights);
        unrolled(kRows, [&](int p) {
          if (p < k) entry -= scaled[p] * l_[k][p];
        });
        l_[i][k] = k < i ? (scaled[k] = entry) * l_[k][k] : 1 / (magnitude(entry) + diagonal[i]);
      });
    });
  }

  GPUPROJ_MEMBER void solve(Real* values) const {
    unrolled(kRows, [&](int i) {
      unrolled(kRows, [&](int k) {
        if (k < i) values[i] -= l_[i][k] * values[k];
      });
    });
    unrolled(kRows, [&](int turn) {
      const int i = kRows - 1 - turn;
      values[i] *= l_[i][i];
      unrolled(kRows, [&](int k) {
        if (k > i) values[i] -= l_[k][i] * values[k];
      });
    });
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_pull(const Real* values, Visit visit) const {
    matrix_.each_column(values, [&](int j, Product<Real> pull) { visit(j, pull.sum); });
  }

 private:
  const TinyMatrix<Real>& matrix_;
  Real l_[kRows][kRows];
};

}  // namespace gpuproj
