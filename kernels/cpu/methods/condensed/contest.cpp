#include "cpu/methods/condensed/contest.h"

#include <algorithm>
#include <cmath>

namespace gpuproj {

SharedFace::SharedFace(const Analysis& ordering, const Face& states, const FactorColumns& columns,
                       std::vector<double> start, bool has_least_shift, bool holds_all)
    : analysis(ordering),
      face(states),
      multipliers(std::move(start)),
      is_exact(has_least_shift),
      pull(analysis.problem.n()),
      is_held(analysis.nodes()) {
  const Problem& problem = analysis.problem;
  for (int j = 0; j < problem.n(); ++j) pull[j] = problem.columns.dot(j, multipliers.data());
  // Beside a border of dense columns, a row that depends on no other may have a tiny pivot too.
  const double least_pivot = analysis.dense_columns.empty() && !holds_all ? 1e-9 : 0;
  std::size_t entries = 0;
  nodes.reserve(analysis.nodes());
  for (int node = 0; node < analysis.nodes(); ++node) {
    is_held[node] =
        columns.has_node[node] && std::abs(columns.value[columns.start[node]]) > least_pivot;
    if (is_held[node]) nodes.push_back(node), entries += columns.count[node];
  }
  held_rows.assign(nodes.begin(), std::lower_bound(nodes.begin(), nodes.end(), problem.m()));
  factor.reserve(entries);
  factor.start.reserve(nodes.size() + 1);
  inverse_pivots.reserve(nodes.size());
  for (int node : nodes) {
    const int first = columns.start[node];
    inverse_pivots.push_back(1 / columns.value[first]);
    for (int p = first + 1; p < first + columns.count[node]; ++p) {
      if (is_held[columns.index[p]] && columns.value[p] != 0)
        factor.push(columns.index[p], columns.value[p]);
    }
    factor.end_line();
  }
}

Contest::Contest(std::shared_ptr<const SharedFace> face)
    : shared(std::move(face)), has_(shared->face.rows.size() + shared->face.columns.size()) {}

void Contest::add(int constraint) {
  const Problem& problem = shared->analysis.problem;
  const int m = problem.m(), place = size();
  Item item{constraint < m ? constraint : constraint - m, constraint < m, 0};
  if (item.is_row && shared->is_held[item.line])
    item.side = shared->face.rows[item.line] > 0 ? 1 : -1;
  if (!item.is_row && !shared->face.is_free(item.line))
    item.side = shared->face.columns[item.line] == kAtLower ? 1 : -1;
  make_room();
  has_[constraint] = true;
  items.push_back(item);
  add_effect(item);
  if (item.is_row && item.side) return;
  const Sparse& lines = item.is_row ? problem.rows : problem.columns;
  std::vector<double>& dense = item.is_row ? by_column_ : by_row_;
  lines.each(item.line, [&](int k, double a) { dense[k] = a; });
  for (int k = 0; k <= place; ++k) tableau_[place * stride_ + k] = direct_part(item, items[k]);
  lines.each(item.line, [&](int k, double) { dense[k] = 0; });
}

void Contest::make_room() {
  by_row_.resize(shared->face.rows.size());
  by_column_.resize(shared->face.columns.size());
  if (items.size() < stride_) return;
  const std::size_t stride = stride_ + stride_ / 16 * 8 + 32;
  std::vector<double> larger(stride * stride);
  for (int k = 0; k < size(); ++k) std::copy_n(tableau(k), size(), larger.data() + k * stride);
  tableau_ = std::move(larger);
  stride_ = stride;
}

void Contest::add_effect(const Item& item) {
  const Problem& problem = shared->analysis.problem;
  const auto add_column = [&](int j, double factor) {
    problem.columns.each(j, [&](int i, double a) {
      if (!shared->is_held[i]) return;
      if (by_row_[i] == 0) effects.index.push_back(i);
      by_row_[i] += factor * a;
    });
  };
  if (!item.is_row) {
    add_column(item.line, 1);
  } else if (item.side) {
    effects.push(item.line, -1);
  } else {
    problem.rows.each(item.line, [&](int j, double a) {
      if (shared->face.is_free(j)) add_column(j, a);
    });
  }
  for (std::size_t p = effects.value.size(); p < effects.index.size(); ++p)
    effects.value.push_back(std::exchange(by_row_[effects.index[p]], 0));
  effects.end_line();
}

// The item's row or column is scattered.
double Contest::direct_part(const Item& item, const Item& other) const {
  if (other.is_row && other.side) return 0;
  if (item.is_row != other.is_row) return (item.is_row ? by_column_ : by_row_)[other.line];
  if (!item.is_row) return item.line != other.line ? 0 : item.side ? -1 : 1;
  double sum = 0;
  shared->analysis.problem.rows.each(
      other.line, [&](int j, double a) { sum += shared->face.is_free(j) ? a * by_column_[j] : 0; });
  return sum;
}

}  // namespace gpuproj
