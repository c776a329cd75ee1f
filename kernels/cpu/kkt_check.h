// The whole KKT error, from nothing but the data, x and the multipliers. Real is a double, or a
// pack with a point in each lane.
#pragma once

#include <vector>

#include "cpu/problem.h"
#include "shared/kkt_error.h"

namespace gpuproj {

template <class Real>
class KktCheck {
 public:
  // `point` has y, size and the four bounds. `values` gives the matrix's entries, by row and by
  // column. `inverse_weights` may be null.
  template <class Point, class Values>
  Real error(const Problem& problem, const Values& values, const Point& point, const Real* x,
             const Real* multipliers, const double* inverse_weights = nullptr) {
    columns_.resize(problem.n());
    blocks_.assign(problem.blocks.count, {Real(0), Real(0), Real(kInfinity)});
    // A maximum can lose a NaN, so `watch_` sums up whatever is not finite.
    watch_ = Real(0);
    measure_columns(problem, values, point, x, multipliers, inverse_weights);
    for (int i = 0, m = problem.m(); i < m; ++i) {
      Real& width = blocks_[problem.blocks.of_row[i]].width;
      const Real to_unit = values.to_unit(i);
      width = narrowed(width, to_unit * point.row_lower[i], to_unit * point.row_upper[i]);
    }
    blocks_[Blocks::kUnconnected].loudest = Real(0);
    drift = judge_columns(problem, point, x);
    const Real rows = judge_rows(problem, values, point, multipliers);
    return choose(watch_ == Real(0), larger(drift, rows), Real(kInfinity));
  }

  Real drift{0};  // the part of the last error that lay in the columns

 private:
  // Two uses of the same room, before `judge_columns` and after it.
  struct Column {
    Real drift_or_x, signed_terms_or_size;  // the terms are negative where a bound holds x
  };

  template <class Point, class Values>
  void measure_columns(const Problem& problem, const Values& values, const Point& point,
                       const Real* x, const Real* multipliers, const double* inverse_weights) {
    const int *const start = problem.columns.start.data(), *const index =
                                                               problem.columns.index.data();
    const Real zero(0);
    Real watch(0);
    for (int j = 0, n = problem.n(); j < n; ++j) {
      Real pull(0), pull_terms(0);
      for (int p = start[j]; p < start[j + 1]; ++p) {
        const Real term = values.by_column(p) * multipliers[index[p]];
        pull += term;
        pull_terms += magnitude(term);
      }
      if (inverse_weights) {
        pull = pull * Real(inverse_weights[j]);
        pull_terms = pull_terms * Real(inverse_weights[j]);
      }
      const Real y = point.y[j], lower = point.lower[j], upper = point.upper[j];
      const Real terms = column_terms(y, pull_terms),
                 free = free_terms(y + pull, terms, lower, upper);
      const Real distance = magnitude(x[j] - clip(y + pull, lower, upper));
      columns_[j] = {choose((x[j] >= lower) & (x[j] <= upper), distance, Real(kInfinity)),
                     choose(free > zero, free, zero - terms)};
      BlockSize<Real>& block = blocks_[problem.blocks.of_column[j]];
      block = {larger(block.largest, magnitude(x[j])),
               larger(block.loudest, magnitude(x[j]) + free), narrowed(block.width, lower, upper)};
      watch += zero * distance + zero * pull_terms;
    }
    watch_ += watch;
  }

  template <class Point>
  Real judge_columns(const Problem& problem, const Point& point, const Real* x) {
    Real error(0);
    for (int j = 0, n = problem.n(); j < n; ++j) {
      const auto [distance, terms] = columns_[j];
      const BlockSize<Real>& block = blocks_[problem.blocks.of_column[j]];
      const Real y = point.y[j];
      const Real scale = drift_scale(x[j], y, magnitude(terms), Real(point.size), block.loudest);
      if (any(distance > error * scale)) error = larger(error, share_of(distance, scale));
      columns_[j] = {x[j], column_size(x[j], y, terms, block)};
    }
    return error;
  }

  template <class Point, class Values>
  Real judge_rows(const Problem& problem, const Values& values, const Point& point,
                  const Real* multipliers) {
    const int *const start = problem.rows.start.data(), *const index = problem.rows.index.data();
    const Column* const columns = columns_.data();
    RowError<Real> overall = no_row_error(Real(point.size));
    Real local(0), watch(0);
    for (int i = 0, m = problem.m(); i < m; ++i) {
      Real activity(0), terms(0), size(0);
      for (int p = start[i]; p < start[i + 1]; ++p) {
        const Real a = values.by_row(p), term = a * columns[index[p]].drift_or_x;
        activity += term;
        terms += magnitude(term);
        size += magnitude(a) * columns[index[p]].signed_terms_or_size;
      }
      const Real gap =
          add_row(overall, multipliers[i], activity, terms, Real(point.row_lower[i]),
                  Real(point.row_upper[i]), values.to_given(i), values.to_unit(i), Real(0));
      if (any(gap > local * size)) local = larger(local, share_of(gap, size));
      watch += Real(0) * size + Real(0) * multipliers[i];
    }
    watch_ += watch;
    return larger(local, relative_error(overall));
  }

  std::vector<Column> columns_;
  std::vector<BlockSize<Real>> blocks_;
  Real watch_{0};
};

// The values of a matrix that all points share.
template <class Real>
struct SharedValues {
  explicit SharedValues(const Problem& problem)
      : rows(problem.rows.value.data()),
        columns(problem.columns.value.data()),
        given(problem.to_given.data()),
        unit(problem.to_unit.data()) {}

  Real by_row(int p) const { return Real(rows[p]); }
  Real by_column(int p) const { return Real(columns[p]); }
  Real to_given(int i) const { return Real(given[i]); }
  Real to_unit(int i) const { return Real(unit[i]); }

  const double *rows, *columns, *given, *unit;
};

}  // namespace gpuproj
