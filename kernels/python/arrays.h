// NumPy arrays as the kernels' own types. Sizes and indices are checked here, once.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>

#include <algorithm>
#include <stdexcept>
#include <vector>

#include "cpu/base/given.h"
#include "python/gil.h"

namespace gpuproj {

template <class Value>
using Vector = nb::ndarray<Value, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
template <class Value>
using Table = nb::ndarray<Value, nb::c_contig, nb::device::cpu>;
using Indices = Vector<const std::int64_t>;
using Reals = Vector<const double>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

inline std::vector<double> to_reals(const Reals& values) {
  return {values.data(), values.data() + values.size()};
}

inline std::vector<int> to_indices(const Indices& indices) {
  return {indices.data(), indices.data() + indices.size()};
}

// `rows` is ascending, and so is `columns` within a row.
inline Sparse to_sparse(int m, int n, const Indices& rows, const Indices& columns,
                        const Reals& values) {
  require(rows.size() == values.size() && columns.size() == values.size(), "ragged entries");
  Sparse matrix{n, std::vector<int>(m + 1), to_indices(columns), to_reals(values)};
  const std::int64_t* const row = rows.data();
  for (std::size_t p = 0; p < values.size(); ++p) {
    require(0 <= row[p] && row[p] < m && 0 <= matrix.index[p] && matrix.index[p] < n,
            "an entry lies outside the matrix");
    ++matrix.start[row[p] + 1];
  }
  std::partial_sum(matrix.start.begin(), matrix.start.end(), matrix.start.begin());
  return matrix;
}

// Of float32 or float64.
using AnyTable = nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu>;
using AnyOutput = nb::ndarray<nb::c_contig, nb::device::cpu>;

template <class Array>
bool is_single(const Array& array) {
  const bool single = array.dtype() == nb::dtype<float>();
  require(single || array.dtype() == nb::dtype<double>(),
          "an array is neither float32 nor float64");
  return single;
}

// One vector for all points, or a table with a row for each.
inline Input to_input(const std::optional<AnyTable>& table, std::size_t count, std::size_t width) {
  if (!table || width == 0) return {};
  const bool is_shared = table->ndim() == 1;
  require(table->size() == (is_shared ? 1 : count) * width, "an array has the wrong size");
  return {table->data(), is_shared ? 0 : static_cast<std::ptrdiff_t>(width), is_single(*table)};
}

template <class Array>
auto checked_data(const Array& array, std::size_t count, std::size_t width) {
  require(array.size() == count * width, "an array has the wrong size");
  return array.data();
}

}  // namespace gpuproj
