// A sparse matrix times a tile of vectors. Each lane may have values of its own.
#pragma once

#include "cpu/lanes/pack.h"

namespace gpuproj::GPUPROJ_TARGET {

struct Product {
  Pack sum, terms;  // `terms` adds the magnitudes
};

// The rows or the columns.
class Lines {
 public:
  Lines(const Sparse& lines, bool is_own)
      : own(is_own ? lines.entries() : 0, Pack(0)),
        start_(lines.start.data()),
        index_(lines.index.data()),
        value_(is_own ? nullptr : lines.value.data()) {}

  GPUPROJ_MEMBER Pack dot(int line, const Pack* dense) const {
    Pack sum(0);
    const int end = start_[line + 1];
    if (value_) {
      for (int p = start_[line]; p < end; ++p) sum += Pack(value_[p]) * dense[index_[p]];
    } else {
      for (int p = start_[line]; p < end; ++p) sum += own[p] * dense[index_[p]];
    }
    return sum;
  }

  GPUPROJ_MEMBER Product dot_with_terms(int line, const Pack* dense) const {
    Product product{Pack(0), Pack(0)};
    const auto add = [&](const Pack& term) __attribute__((always_inline)) {
      product.sum += term;
      product.terms += magnitude(term);
    };
    const int end = start_[line + 1];
    if (value_) {
      for (int p = start_[line]; p < end; ++p) add(Pack(value_[p]) * dense[index_[p]]);
    } else {
      for (int p = start_[line]; p < end; ++p) add(own[p] * dense[index_[p]]);
    }
    return product;
  }

  Packs own;

 private:
  const int *start_, *index_;
  const double* value_;
};

class LaneMatrix {
 public:
  LaneMatrix(const Problem& problem, bool is_own)
      : rows(problem.rows, is_own), columns(problem.columns, is_own), problem_(problem) {
    if (is_own) places_ = problem.rows.places_of_transposed(problem.columns);
  }

  // The lanes' values in the order of the rows, or null where they share the problem's.
  const Pack* own_entries() const { return places_.empty() ? nullptr : rows.own.data(); }

  void load(int lane, const double* entries) {
    load_lane(rows.own, lane, entries);
    for (std::size_t p = 0; p < places_.size(); ++p) columns.own[p][lane] = entries[places_[p]];
  }

  void copy_rows_to_columns() {
    for (std::size_t p = 0; p < places_.size(); ++p) columns.own[p] = rows.own[places_[p]];
  }

  // What `KktCheck` asks of a matrix with its own values.
  const Pack& by_row(int p) const { return rows.own[p]; }
  const Pack& by_column(int p) const { return columns.own[p]; }
  Pack to_given(int i) const { return Pack(problem_.to_given[i]); }
  Pack to_unit(int i) const { return Pack(problem_.to_unit[i]); }

  Lines rows, columns;

 private:
  const Problem& problem_;
  std::vector<int> places_;
};

}  // namespace gpuproj::GPUPROJ_TARGET
