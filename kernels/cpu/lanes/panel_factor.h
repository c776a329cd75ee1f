// Factors A diag(weights) A' + diag(diagonal), with other weights in each lane.
#pragma once

#include "cpu/lanes/pack.h"
#include "cpu/lanes/panels.h"

namespace gpuproj::GPUPROJ_TARGET {

// Real is a Pack, or a double for a lone point.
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
    for (const Panels::Panel& panel : layout_.panels) {
      switch (panel.width) {
        case 1:
          eliminate<1>(panel, diagonal, targets);
          break;
        case 2:
          eliminate<2>(panel, diagonal, targets);
          break;
        case 3:
          eliminate<3>(panel, diagonal, targets);
          break;
        default:
          eliminate<4>(panel, diagonal, targets);
      }
    }
  }

  // In place, on `nodes()` values, of which the first m are the rows'.
  void solve(std::vector<Real>& values) const {
    std::fill(values.begin() + layout_.m, values.end(), Real(0));
    for (const Panels::Panel& panel : layout_.panels) {
      switch (panel.width) {
        case 1:
          forward<1>(panel, values.data());
          break;
        case 2:
          forward<2>(panel, values.data());
          break;
        case 3:
          forward<3>(panel, values.data());
          break;
        default:
          forward<4>(panel, values.data());
      }
    }
    for (auto panel = layout_.panels.rbegin(); panel != layout_.panels.rend(); ++panel) {
      switch (panel->width) {
        case 1:
          backward<1>(*panel, values.data());
          break;
        case 2:
          backward<2>(*panel, values.data());
          break;
        case 3:
          backward<3>(*panel, values.data());
          break;
        default:
          backward<4>(*panel, values.data());
      }
    }
  }

 private:
  void add_own_products(int j, const Real& weight, const Real* own) {
    const int first = layout_.column_starts[j], count = layout_.column_starts[j + 1] - first;
    const int *const places = layout_.entry_places.data() + first,
                     *target = layout_.products.index.data() + layout_.products.start[j];
    for (int p = 0; p < count; ++p) {
      const Real scaled = weight * own[places[p]];
      if (layout_.is_dense[j]) {
        entries_[*target++] += scaled;
      } else {
        for (int q = p; q < count; ++q) entries_[*target++] += scaled * own[places[q]];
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
      if (!any(weight > Real(0))) continue;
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
  template <int kWidth>
  void eliminate(const Panels::Panel& panel, const Real* diagonal, const int*& next_target) {
    Real* const entries = entries_.data();
    Real* const block = entries + panel.first_entry;
    Real pivots[kWidth];
    for (int k = 0; k < kWidth; ++k) {
      const int node = layout_.nodes[panel.first_node + k];
      Real& corner = block[k * kWidth + k];
      pivots[k] = node < layout_.m ? magnitude(corner) + diagonal[node]
                                   : Real(0) - magnitude(corner) - dense_weights_[node - layout_.m];
      const Real inverse = corner = Real(1) / pivots[k];
      Real column[kWidth];
      for (int c = k + 1; c < kWidth; ++c) column[c] = block[c * kWidth + k];
      for (Real* row = block + (k + 1) * kWidth; row < block + panel.height * kWidth;
           row += kWidth) {
        const Real factor = row[k] = row[k] * inverse;
        for (int c = k + 1; c < kWidth; ++c) row[c] -= factor * column[c];
      }
    }
    if constexpr (std::is_same_v<Real, double> && kWidth > 1) {
      if (panel.height > 16)
        return update_along_rows<kWidth>(block, panel.height, pivots, next_target);
    }
    const int* target = next_target;
    const Real* const end = block + panel.height * kWidth;
    for (const Real* top = block + kWidth * kWidth; top < end; top += kWidth) {
      Real scaled[kWidth];
      for (int k = 0; k < kWidth; ++k) scaled[k] = top[k] * pivots[k];
      for (const Real* row = top; row < end; row += kWidth) {
        Real& entry = entries[*target++];
        Real sum = entry;
        for (int k = 0; k < kWidth; ++k) sum -= row[k] * scaled[k];
        entry = sum;
      }
    }
    next_target = target;
  }

  // A lone point's updates fill the vector with neighbouring rows, from a transposed panel.
  template <int kWidth>
  void update_along_rows(const double* block, int height, const double* pivots,
                         const int*& next_target) {
    const int length = height + kVectorLanes;
    transposed_.resize(larger(transposed_.size(), static_cast<std::size_t>((kWidth + 1) * length)));
    double *const columns = transposed_.data(), *const sums = columns + kWidth * length;
    for (int r = kWidth; r < height; ++r) {
      for (int k = 0; k < kWidth; ++k) columns[k * length + r] = block[r * kWidth + k];
    }
    double* const entries = entries_.data();
    for (int top = kWidth; top < height; ++top) {
      double scaled[kWidth];
      for (int k = 0; k < kWidth; ++k) scaled[k] = block[top * kWidth + k] * pivots[k];
      for (int r = top; r < height; r += kVectorLanes) {
        Vector sum{}, part;
        for (int k = 0; k < kWidth; ++k) {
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

  template <int kWidth>
  void forward(const Panels::Panel& panel, Real* values) const {
    const Real* const block = entries_.data() + panel.first_entry;
    const int* const nodes = layout_.nodes.data() + panel.first_node;
    Real known[kWidth];
    for (int k = 0; k < kWidth; ++k) {
      known[k] = values[nodes[k]];
      for (int c = 0; c < k; ++c) known[k] -= block[k * kWidth + c] * known[c];
      values[nodes[k]] = known[k] * block[k * kWidth + k];
    }
    for (int r = kWidth, height = panel.height; r < height; ++r) {
      Real sum = values[nodes[r]];
      for (int k = 0; k < kWidth; ++k) sum -= block[r * kWidth + k] * known[k];
      values[nodes[r]] = sum;
    }
  }

  template <int kWidth>
  void backward(const Panels::Panel& panel, Real* values) const {
    const Real* const block = entries_.data() + panel.first_entry;
    const int* const nodes = layout_.nodes.data() + panel.first_node;
    Real sums[kWidth];
    for (int k = 0; k < kWidth; ++k) sums[k] = values[nodes[k]];
    for (int r = panel.height - 1; r >= kWidth; --r) {
      const Real known = values[nodes[r]];
      for (int k = 0; k < kWidth; ++k) sums[k] -= block[r * kWidth + k] * known;
    }
    for (int k = kWidth - 1; k >= 0; --k) {
      for (int c = kWidth - 1; c > k; --c) sums[k] -= block[c * kWidth + k] * sums[c];
      values[nodes[k]] = sums[k];
    }
  }

  const Panels& layout_;
  std::vector<Real> entries_, dense_weights_;
  std::vector<double> transposed_;
};

}  // namespace gpuproj::GPUPROJ_TARGET
