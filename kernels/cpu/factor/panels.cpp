#include "cpu/factor/panels.h"

#include <algorithm>

namespace gpuproj {
namespace {

constexpr double kLeastDensity = 0.75;  // of the first column of a panel

std::size_t pairs_among(std::size_t count) { return count * (count + 1) / 2; }

}  // namespace

Panels::Panels(const Analysis& analysis)
    : m(analysis.problem.m()),
      saddle(analysis.saddle),
      dense_columns(analysis.dense_columns),
      column_starts(analysis.problem.columns.start),
      entry_places(analysis.unordered_places()) {
  const Sparse pattern = analysis.factor_pattern();
  // A child's rows are among its parent's, so a few stored zeros let it join the parent's panel.
  // That saves far more in loads and stores than it adds in arithmetic.
  const auto continues = [&](int first, int node) {
    if (pattern.count(node - 1) < 2 || pattern.index[pattern.start[node - 1] + 1] != node)
      return false;
    return pattern.count(first) >= kLeastDensity * (node - first + pattern.count(node));
  };
  std::vector<int> diagonal(analysis.nodes()), stride(analysis.nodes()), top_of(analysis.nodes());
  for (int node = 0; node < analysis.nodes();) {
    int width = 1;
    while (width < kPanelWidth && node + width < analysis.nodes() && continues(node, node + width))
      ++width;
    const int last = node + width - 1;
    panels.push_back(
        {width, width - 1 + pattern.count(last), static_cast<int>(nodes.size()), entries});
    for (int k = 0; k < width; ++k, ++node) {
      diagonal[node] = entries + k * (width + 1);
      stride[node] = width;
      top_of[node] = static_cast<int>(nodes.size());
      nodes.push_back(node);
    }
    nodes.insert(nodes.end(), pattern.index.begin() + pattern.start[last] + 1,
                 pattern.index.begin() + pattern.start[last + 1]);
    entries += width * panels.back().height;
  }

  // Writes the places of the entries (row, column), for the sorted rows in [first, last).
  const auto locate = [&](int column, const int* first, const int* last, int*& places) {
    const int* const top = nodes.data() + top_of[column];
    const int corner = diagonal[column], step = stride[column];
    for (const int* row = top; first != last; ++first) {
      while (*row != *first) ++row;
      *places++ = corner + static_cast<int>(row - top) * step;
    }
  };
  std::size_t updates = 0;
  for (const Panel& panel : panels) updates += pairs_among(panel.height - panel.width);
  targets.resize(updates);
  int* next = targets.data();
  for (const Panel& panel : panels) {
    const int *const top = nodes.data() + panel.first_node, *const end = top + panel.height;
    for (const int* row = top + panel.width; row != end; ++row) locate(*row, row, end, next);
  }
  const Sparse& columns = analysis.problem.columns;
  for (int j = 0; j < columns.lines(); ++j) {
    const int count = columns.count(j);
    is_dense.push_back(analysis.node_of_column[j] >= 0);
    const std::size_t own = is_dense[j] ? count : pairs_among(count - (j >= saddle.first_edge));
    products.start.push_back(products.start.back() + static_cast<int>(own));
  }
  products.index.resize(products.entries()), products.value.resize(products.entries());
  next = products.index.data();
  double* value = products.value.data();
  for (int j = 0; j < columns.lines(); ++j) {
    const int end = columns.start[j + 1], skipped = j >= saddle.first_edge;
    const int* const dense = &analysis.node_of_column[j];
    for (int p = columns.start[j]; p < end; ++p) {
      const int* const row = &columns.index[p];
      if (*dense >= 0) {
        locate(*row, dense, dense + 1, next);
        *value++ = columns.value[p];
      } else {
        locate(*row, row + skipped, row + (end - p), next);
        for (int q = p + skipped; q < end; ++q) *value++ = columns.value[p] * columns.value[q];
      }
    }
  }
  for (int& node : nodes) node = node < m ? analysis.order[node] : node;
}

}  // namespace gpuproj
