// Factors A diag(weights) A' + diag(diagonal), with other weights in each lane.
#pragma once

#include "cpu/base/pack.h"
#include "cpu/factor/panels.h"
#include "shared/algebra.h"
#include "shared/wide.h"

namespace gpuproj::GPUPROJ_TARGET {

// Real is a Pack, a double for a lone point, or the Wide of either.
template <class Real>
class PanelFactor {
 public:
  explicit PanelFactor(const Panels& layout)
      : layout_(layout), entries_(layout.entries), dense_weights_(layout.dense_columns.size()) {}

  int nodes() const { return layout_.m + static_cast<int>(layout_.dense_columns.size()); }

  // `diagonal` must be positive. It is also the floor for a pivot that rounding has eaten.
  // `own` has the matrix's values by row, where they are not the shared ones.
  void factorize(const Real* weights, const Real* diagonal, const Real* own = nullptr) {
    assemble(weights, own);
    const int* targets = layout_.targets.data();
    for (const Panels::Panel& panel : layout_.panels)
      by_width(panel,
               [&](auto width) GPUPROJ_LAMBDA { eliminate(panel, width, diagonal, targets); });
  }

  // In place, on `nodes()` values, of which the first m are the rows'.
  void solve(Real* values) const {
    std::fill(values + layout_.m, values + nodes(), Real(0));
    for (const Panels::Panel& panel : layout_.panels)
      by_width(panel, [&](auto width) GPUPROJ_LAMBDA { forward(panel, width, values); });
    for (auto panel = layout_.panels.rbegin(); panel != layout_.panels.rend(); ++panel)
      by_width(*panel, [&](auto width) GPUPROJ_LAMBDA { backward(*panel, width, values); });
  }

 private:
  // A width that the compiler knows keeps a panel's row in registers. Wide numbers would not fit.
  template <class Work>
  GPUPROJ_MEMBER static void by_width(const Panels::Panel& panel, Work work) {
    if constexpr (!std::is_same_v<Real, double> && !std::is_same_v<Real, Pack>) {
      work(panel.width);
    } else {
      if (panel.width == 1) return work(std::integral_constant<int, 1>());
      if (panel.width == 2) return work(std::integral_constant<int, 2>());
      if (panel.width == 3) return work(std::integral_constant<int, 3>());
      work(std::integral_constant<int, kPanelWidth>());
    }
  }

  void add_own_products(int j, const Real& weight, const Real* own) {
    const int first = layout_.column_starts[j], count = layout_.column_starts[j + 1] - first;
    const int *const places = layout_.entry_places.data() + first,
                     *target = layout_.products.index.data() + layout_.products.start[j];
    for (int p = 0; p < count; ++p) {
      const Real scaled = weight * own[places[p]];
      if (layout_.is_dense[j]) {
        entries_[*target++] += scaled;
      } else {
        for (int q = p + (j >= layout_.saddle.first_edge); q < count; ++q)
          entries_[*target++] += scaled * own[places[q]];
      }
    }
  }

  void assemble(const Real* weights, const Real* own) {
    std::memset(static_cast<void*>(entries_.data()), 0, entries_.size() * sizeof(Real));
    const Sparse& products = layout_.products;
    const int* const index = products.index.data();
    const double* const value = products.value.data();
    Real* const entries = entries_.data();
    for (int j = 0, n = products.lines(); j < n; ++j) {
      const Real weight = weights[j];
      if (!any(magnitude(weight) > Real(0))) continue;
      if (own) {
        add_own_products(j, weight, own);
        continue;
      }
      for (int p = products.start[j], end = products.start[j + 1]; p < end; ++p) {
        entries[index[p]] += Real(value[p]) * weight;
      }
    }
    // A dense column enters as the border w a with the corner -w, whose Schur complement is w a a'.
    for (std::size_t k = 0; k < dense_weights_.size(); ++k) {
      dense_weights_[k] = larger(weights[layout_.dense_columns[k]], Real(1e-100));
    }
  }

  // Leaves L below the diagonal, and the inverse of each pivot on it.
  template <class Width>
  void eliminate(const Panels::Panel& panel, Width width, const Real* diagonal,
                 const int*& next_target) {
    Real* const entries = entries_.data();
    Real* const block = entries + panel.first_entry;
    Real pivots[kPanelWidth] = {};
    for (int k = 0; k < width; ++k) {
      const int node = layout_.nodes[panel.first_node + k];
      Real& corner = block[k * width + k];
      pivots[k] = node < layout_.saddle.negative_rows ? negative_pivot(corner, diagonal[node])
                  : node < layout_.m
                      ? magnitude(corner) + diagonal[node]
                      : Real(0) - magnitude(corner) - dense_weights_[node - layout_.m];
      const Real inverse = corner = Real(1) / pivots[k];
      Real column[kPanelWidth] = {};
      for (int c = k + 1; c < width; ++c) column[c] = block[c * width + k];
      for (Real* row = block + (k + 1) * width; row < block + panel.height * width; row += width) {
        const Real factor = row[k] = row[k] * inverse;
        for (int c = k + 1; c < width; ++c) row[c] -= factor * column[c];
      }
    }
    if constexpr (std::is_same_v<Real, double>) {
      if (width > 1 && panel.height > 16)
        return update_along_rows(block, width, panel.height, pivots, next_target);
    }
    const int* target = next_target;
    const Real* const end = block + panel.height * width;
    for (const Real* top = block + width * width; top < end; top += width) {
      Real scaled[kPanelWidth] = {};
      for (int k = 0; k < width; ++k) scaled[k] = top[k] * pivots[k];
      for (const Real* row = top; row < end; row += width) {
        Real& entry = entries[*target++];
        Real sum = entry;
        for (int k = 0; k < width; ++k) sum -= row[k] * scaled[k];
        entry = sum;
      }
    }
    next_target = target;
  }

  // A lone point's updates fill the vector with neighbouring rows, from a transposed panel.
  template <class Width>
  void update_along_rows(const double* block, Width width, int height, const double* pivots,
                         const int*& next_target) {
    const int length = height + kVectorLanes;
    transposed_.resize(larger(transposed_.size(), static_cast<std::size_t>((width + 1) * length)));
    double *const columns = transposed_.data(), *const sums = columns + width * length;
    for (int r = width; r < height; ++r) {
      for (int k = 0; k < width; ++k) columns[k * length + r] = block[r * width + k];
    }
    double* const entries = entries_.data();
    for (int top = width; top < height; ++top) {
      double scaled[kPanelWidth] = {};
      for (int k = 0; k < width; ++k) scaled[k] = block[top * width + k] * pivots[k];
      for (int r = top; r < height; r += kVectorLanes) {
        Vector sum{}, part;
        for (int k = 0; k < width; ++k) {
          std::memcpy(&part, columns + k * length + r, sizeof(part));
          sum += scaled[k] * part;
        }
        std::memcpy(sums + r, &sum, sizeof(sum));
      }
      const int* const target = next_target;
#pragma GCC unroll 4
      for (int r = top; r < height; ++r) entries[target[r - top]] -= sums[r];
      next_target += height - top;
    }
  }

  template <class Width>
  void forward(const Panels::Panel& panel, Width width, Real* values) const {
    const Real* const block = entries_.data() + panel.first_entry;
    const int* const nodes = layout_.nodes.data() + panel.first_node;
    Real known[kPanelWidth] = {};
    for (int k = 0; k < width; ++k) {
      known[k] = values[nodes[k]];
      for (int c = 0; c < k; ++c) known[k] -= block[k * width + c] * known[c];
      values[nodes[k]] = known[k] * block[k * width + k];
    }
    for (int r = width, height = panel.height; r < height; ++r) {
      Real sum = values[nodes[r]];
      for (int k = 0; k < width; ++k) sum -= block[r * width + k] * known[k];
      values[nodes[r]] = sum;
    }
  }

  template <class Width>
  void backward(const Panels::Panel& panel, Width width, Real* values) const {
    const Real* const block = entries_.data() + panel.first_entry;
    const int* const nodes = layout_.nodes.data() + panel.first_node;
    Real sums[kPanelWidth] = {};
    for (int k = 0; k < width; ++k) sums[k] = values[nodes[k]];
    for (int r = panel.height - 1; r >= width; --r) {
      const Real known = values[nodes[r]];
      for (int k = 0; k < width; ++k) sums[k] -= block[r * width + k] * known;
    }
    for (int k = width - 1; k >= 0; --k) {
      for (int c = width - 1; c > k; --c) sums[k] -= block[c * width + k] * sums[c];
      values[nodes[k]] = sums[k];
    }
  }

  const Panels& layout_;
  std::vector<Real> entries_, dense_weights_;
  std::vector<double> transposed_;
};

}  // namespace gpuproj::GPUPROJ_TARGET
