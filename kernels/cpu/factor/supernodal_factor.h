// As `PanelFactor`, for one point: a left-looking LDL' whose vectors run down the columns.
//
// CHOLMOD's supernodal code can take neither the negative pivots of dense columns nor a pivot that
// rounding has eaten, and cannot be stopped.
#pragma once

#include "cpu/base/pack.h"
#include "cpu/factor/supernodes.h"
#include "shared/algebra.h"

namespace gpuproj::GPUPROJ_TARGET {

class SupernodalFactor {
 public:
  SupernodalFactor(const Supernodes& layout, Stop& stop)
      : layout_(layout),
        analysis_(layout.analysis),
        stop_(stop),
        entries_(layout.entries + kBlockRows),
        pivots_(nodes()),
        ordered_(nodes()),
        column_(layout.tallest + kBlockRows),
        places_(nodes()),
        targets_(layout.tallest + kBlockRows) {}

  int nodes() const { return analysis_.nodes(); }

  // If the call is stopped meanwhile, the factor is of no use.
  void factorize(const double* weights, const double* diagonal) {
    for (std::size_t k = 0; k + 1 < layout_.supernodes.size(); ++k) {
      const Supernode& own = layout_.supernodes[k];
      if (own.height > 500 && stop_.requested()) return;
      for (int r = 0; r < own.height; ++r) places_[layout_.rows[own.first_row + r]] = r;
      assemble(own, weights);
      for (int u = own.first_update; u < layout_.supernodes[k + 1].first_update; ++u)
        apply(layout_.updates[u], own);
      eliminate(own, weights, diagonal);
    }
  }

  void solve(double* values) {
    const int m = analysis_.problem.m();
    for (int node = 0; node < nodes(); ++node)
      ordered_[node] = node < m ? values[analysis_.order[node]] : 0;
    const auto first = layout_.supernodes.begin(), end = layout_.supernodes.end() - 1;
    for (auto each = first; each != end; ++each) forward(*each);
    for (int node = 0; node < nodes(); ++node) ordered_[node] /= pivots_[node];
    for (auto each = end; each != first;) backward(*--each);
    for (int i = 0; i < m; ++i) values[analysis_.order[i]] = ordered_[i];
  }

 private:
  using Supernode = Supernodes::Supernode;
  static constexpr int kBlockVectors = kVectorLanes == 8 ? 3 : 2,
                       kBlockRows = kBlockVectors * kVectorLanes;

  GPUPROJ_INLINE Vector load(const double* from) {
    Vector vector;
    std::memcpy(&vector, from, sizeof(vector));
    return vector;
  }

  GPUPROJ_INLINE void store(double* to, const Vector& vector) {
    std::memcpy(to, &vector, sizeof(vector));
  }

  double* block_of(const Supernode& own) { return entries_.data() + own.first_entry; }

  void assemble(const Supernode& own, const double* weights) {
    const Sparse &rows = analysis_.problem.rows, &columns = analysis_.problem.columns;
    const int *const places = places_.data(), *const index = columns.index.data();
    const double* const value = columns.value.data();
    double* column = block_of(own);
    std::fill_n(column, own.width * own.height, 0);
    for (int i = own.first; i < smaller(own.first + own.width, rows.lines());
         ++i, column += own.height) {
      for (int p = rows.start[i]; p < rows.start[i + 1]; ++p) {
        const int j = rows.index[p], dense = analysis_.node_of_column[j];
        const double scaled = weights[j] * rows.value[p];
        if (dense >= 0) {
          column[places[dense]] += scaled;
          continue;
        }
        for (int q = layout_.places_in_columns[p] + (j >= analysis_.saddle.first_edge),
                 end = columns.start[j + 1];
             q < end; ++q)
          column[places[index[q]]] += scaled * value[q];
      }
    }
  }

  void apply(const Supernodes::Update& update, const Supernode& own) {
    const Supernode& source = layout_.supernodes[update.source];
    const int* const rows = layout_.rows.data() + source.first_row + update.top;
    const int height = source.height - update.top;
    const double* const from = block_of(source) + update.top;
    int* const targets = targets_.data();
    for (int r = 0; r < height; ++r) targets[r] = places_[rows[r]];
    if (source.width == 1) {
      for (int c = 0; c < update.count; ++c) {
        double* const column = block_of(own) + targets[c] * own.height;
        const double scaled = pivots_[source.first] * from[c];
        for (int r = c; r < height; ++r) column[targets[r]] -= scaled * from[r];
      }
      return;
    }
    int c = 0;
    for (; c + 4 <= update.count; c += 4) subtract<4>(source, from, c, height, own);
    for (; c < update.count; ++c) subtract<1>(source, from, c, height, own);
  }

  // Takes the source's products from `kColumns` columns, from column c's diagonal down.
  template <int kColumns>
  GPUPROJ_MEMBER void subtract(const Supernode& source, const double* from, int c, int height,
                               const Supernode& own) {
    double scaled[kSupernodeWidth][kColumns], *columns[kColumns];
    for (int t = 0; t < kColumns; ++t) columns[t] = block_of(own) + targets_[c + t] * own.height;
    for (int k = 0; k < source.width; ++k) {
      for (int t = 0; t < kColumns; ++t)
        scaled[k][t] = pivots_[source.first + k] * from[k * source.height + c + t];
    }
    int r = c;
    for (; r + kBlockRows <= height; r += kBlockRows)
      subtract_block<kColumns, kBlockVectors>(source, from, scaled, columns, r, height);
    for (; r < height; r += kVectorLanes)
      subtract_block<kColumns, 1>(source, from, scaled, columns, r, height);
  }

  template <int kColumns, int kVectors>
  GPUPROJ_MEMBER void subtract_block(const Supernode& source, const double* from,
                                     const double (*scaled)[kColumns], double* const* columns,
                                     int r, int height) {
    Vector sums[kVectors][kColumns] = {};
    const double* down = from + r;
    for (int k = 0; k < source.width; ++k, down += source.height) {
#pragma GCC unroll 3
      for (int v = 0; v < kVectors; ++v) {
        const Vector part = load(down + v * kVectorLanes);
#pragma GCC unroll 4
        for (int t = 0; t < kColumns; ++t) sums[v][t] += scaled[k][t] * part;
      }
    }
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v, r += kVectorLanes) {
      const int* const targets = targets_.data() + r;
      const int count = smaller(kVectorLanes, height - r);
      if (count == kVectorLanes && targets[kVectorLanes - 1] - targets[0] == kVectorLanes - 1) {
        for (int t = 0; t < kColumns; ++t)
          store(columns[t] + targets[0], load(columns[t] + targets[0]) - sums[v][t]);
        continue;
      }
      double spilled[kColumns][kVectorLanes];
      for (int t = 0; t < kColumns; ++t) store(spilled[t], sums[v][t]);
      for (int k = 0; k < count; ++k) {
        for (int t = 0; t < kColumns; ++t) columns[t][targets[k]] -= spilled[t][k];
      }
    }
  }

  // sum[r] -= factors[k] * block[k * stride + r], over the k below `width` and the r in [first,
  // end).
  GPUPROJ_INLINE void subtract_columns(const double* block, int stride, const double* factors,
                                       int width, int first, int end, double* sum) {
    int r = first;
    for (; r + 2 * kVectorLanes <= end; r += 2 * kVectorLanes) {
      Vector top = load(sum + r), bottom = load(sum + r + kVectorLanes);
      for (int k = 0; k < width; ++k) {
        top -= factors[k] * load(block + k * stride + r);
        bottom -= factors[k] * load(block + k * stride + r + kVectorLanes);
      }
      store(sum + r, top);
      store(sum + r + kVectorLanes, bottom);
    }
    for (int k = 0; k < width; ++k) {
      for (int rest = r; rest < end; ++rest) sum[rest] -= factors[k] * block[k * stride + rest];
    }
  }

  void eliminate(const Supernode& own, const double* weights, const double* diagonal) {
    const int m = analysis_.problem.m();
    double *const block = block_of(own), factors[kSupernodeWidth];
    for (int c = 0; c < own.width; ++c) {
      const int node = own.first + c;
      double* const column = block + c * own.height;
      for (int k = 0; k < c; ++k) factors[k] = pivots_[own.first + k] * block[k * own.height + c];
      if (c > 0) subtract_columns(block, own.height, factors, c, c, own.height, column);
      const int row = node < m ? analysis_.order[node] : m;
      pivots_[node] =
          row < analysis_.saddle.negative_rows ? negative_pivot(column[c], diagonal[row])
          : row < m
              ? std::abs(column[c]) + diagonal[row]
              : -std::abs(column[c]) - larger(weights[analysis_.dense_columns[node - m]], 1e-100);
      const double inverse = 1 / pivots_[node];
      for (int r = c + 1; r < own.height; ++r) column[r] *= inverse;
    }
  }

  void forward(const Supernode& own) {
    const double* const block = block_of(own);
    const int* const rows = layout_.rows.data() + own.first_row;
    double *const values = ordered_.data(), *const known = values + own.first;
    if (own.width <= 2) {
      for (int c = 0; c < own.width; ++c) {
        const double value = known[c];
        for (int r = c + 1; r < own.height; ++r)
          values[rows[r]] -= block[c * own.height + r] * value;
      }
      return;
    }
    for (int c = 0; c < own.width; ++c) {
      for (int r = c + 1; r < own.width; ++r) known[r] -= block[c * own.height + r] * known[c];
    }
    std::fill_n(column_.data(), own.height, 0);
    subtract_columns(block, own.height, known, own.width, own.width, own.height, column_.data());
    for (int r = own.width; r < own.height; ++r) values[rows[r]] += column_[r];
  }

  void backward(const Supernode& own) {
    const double* const block = block_of(own);
    const int* const rows = layout_.rows.data() + own.first_row;
    double *const values = ordered_.data(), *const gathered = column_.data();
    if (own.width == 1) {
      double sum = 0;
      for (int r = 1; r < own.height; ++r) sum += block[r] * values[rows[r]];
      values[own.first] -= sum;
      return;
    }
    for (int r = 0; r < own.height; ++r) gathered[r] = values[rows[r]];
    for (int c = own.width - 1; c >= 0; --c) {
      const double* const column = block + c * own.height;
      const int height = own.height;
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int r = c + 1; r < height; ++r) sum += column[r] * gathered[r];
      values[own.first + c] = gathered[c] -= sum;
    }
  }

  const Supernodes& layout_;
  const Analysis& analysis_;
  Stop& stop_;
  std::vector<double> entries_, pivots_, ordered_, column_;
  std::vector<int> places_, targets_;  // of a node in the present supernode; of an update's rows
};

}  // namespace gpuproj::GPUPROJ_TARGET
