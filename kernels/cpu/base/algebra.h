// The `Algebra` and the `Point` of shared/algebra.h, for one thread. Real is a double or a pack.
#pragma once

#include "cpu/base/problem.h"
#include "shared/algebra.h"

namespace gpuproj {

// The rows or the columns.
template <class Real>
class Lines {
 public:
  GPUPROJ_MEMBER explicit Lines(const Sparse& lines)
      : start_(lines.start.data()), index_(lines.index.data()), value_(lines.value.data()) {}

  // Calls visit(position, entry).
  template <class Visit>
  GPUPROJ_MEMBER void each(int line, Visit visit) const {
    const int end = start_[line + 1];
    if (own) {
      for (int p = start_[line]; p < end; ++p) visit(index_[p], own[p]);
    } else {
      for (int p = start_[line]; p < end; ++p) visit(index_[p], Real(value_[p]));
    }
  }

  GPUPROJ_MEMBER Product<Real> times(int line, const Real* dense) const {
    Product<Real> product{Real(0), Real(0)};
    each(line, [&](int k, const Real& a) GPUPROJ_LAMBDA {
      product.sum += a * dense[k];
      product.terms += magnitude(a * dense[k]);
    });
    return product;
  }

  const Real* own = nullptr;  // values in the place of the shared ones

 private:
  const int *start_, *index_;
  const double* value_;
};

template <class Real>
struct Algebra {
  GPUPROJ_MEMBER explicit Algebra(const Problem& problem)
      : m(problem.m()),
        n(problem.n()),
        blocks(problem.blocks.count),
        rows(problem.rows),
        columns(problem.columns),
        row_blocks(problem.blocks.of_row.data()),
        column_blocks(problem.blocks.of_column.data()) {}

  GPUPROJ_MEMBER int row_block(int i) const { return row_blocks[i]; }
  GPUPROJ_MEMBER int column_block(int j) const { return column_blocks[j]; }

  template <class Visit>
  GPUPROJ_MEMBER static void each(int count, Visit visit) {
    for (int k = 0; k < count; ++k) visit(k);
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_row(const Real* x, Visit visit) const {
    for (int i = 0; i < m; ++i) visit(i, rows.times(i, x));
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_column(const Real* multipliers, Visit visit) const {
    for (int j = 0; j < n; ++j) visit(j, columns.times(j, multipliers));
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_row(const Real* x, const Real* sizes, Real*, Visit visit) const {
    for (int i = 0; i < m; ++i) {
      Real sum(0), terms(0), size(0);
      rows.each(i, [&](int j, const Real& a) GPUPROJ_LAMBDA {
        sum += a * x[j];
        terms += magnitude(a * x[j]);
        size += magnitude(a) * sizes[j];
      });
      visit(i, Product<Real>{sum, terms}, size);
    }
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_entry(int i, Visit visit) const {
    rows.each(i, visit);
  }

  template <class Visit>
  GPUPROJ_MEMBER void each_entry_of_column(int j, Visit visit) const {
    columns.each(j, visit);
  }

  // In two halves, whose sums do not wait for each other.
  GPUPROJ_MEMBER static double dot(int count, const double* a, const double* b) {
    const int half = count / 2;
    double first = count % 2 ? a[count - 1] * b[count - 1] : 0, second = 0;
#pragma omp simd reduction(+ : first, second)
    for (int k = 0; k < half; ++k) first += a[k] * b[k], second += a[half + k] * b[half + k];
    return first + second;
  }

  template <class... Values>
  GPUPROJ_MEMBER static void add_up(Values&...) {}
  template <class... Values>
  GPUPROJ_MEMBER static void take_largest(Values&...) {}
  GPUPROJ_MEMBER static void raise_to(Real& place, const Real& size) {
    place = larger(place, size);
  }
  GPUPROJ_MEMBER static void lower_to(Real& place, const Real& size) {
    place = smaller(place, size);
  }

  int m, n, blocks;
  Lines<Real> rows, columns;
  const int *row_blocks, *column_blocks;
};

// One side's bounds: a point's own, or else those that all share.
template <class Real>
struct Bound {
  GPUPROJ_MEMBER Real operator[](int k) const { return own ? own[k] : Real(shared[k]); }

  const Real* own;
  const double* shared = nullptr;
};

template <class Real>
struct PointView {
  GPUPROJ_MEMBER Real inverse_weight(int j) const {
    return inverse_weights.own || inverse_weights.shared ? inverse_weights[j] : Real(1);
  }
  GPUPROJ_MEMBER bool is_soft() const { return penalty; }
  GPUPROJ_MEMBER Real to_given(int i) const { return Real(given_weights[i]); }
  GPUPROJ_MEMBER Real to_unit(int i) const { return Real(unit_weights[i]); }

  Real size;
  const Real* y;
  Bound<Real> row_lower, row_upper, lower, upper;
  const double *given_weights, *unit_weights;  // of the rows
  const Real* penalty = nullptr;
  Bound<Real> inverse_weights{nullptr};
};

}  // namespace gpuproj
