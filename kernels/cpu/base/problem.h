// What every kernel is given: one matrix, and a chunk of points.
#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <type_traits>
#include <utility>
#include <vector>

#include "cpu/base/sparse.h"

namespace gpuproj {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kRounding = std::numeric_limits<double>::epsilon();

// The groups of variables that rows connect. Each is a projection of its own. Block 0 has the empty
// rows and columns.
struct Blocks {
  explicit Blocks(const Sparse& rows);  // a stored zero connects nothing

  int count = 1;
  std::vector<int> of_column, of_row;
};

struct Problem {
  Problem(Sparse by_row, std::vector<double> given, std::vector<double> unit)
      : rows(std::move(by_row)),
        columns(rows.transposed()),
        blocks(rows),
        to_given(std::move(given)),
        to_unit(std::move(unit)) {}

  int m() const { return rows.lines(); }
  int n() const { return columns.lines(); }

  Sparse rows, columns;
  Blocks blocks;
  std::vector<double> to_given, to_unit;  // the row weights of the KKT error
};

// One vector a point. A stride of 0 gives all points the same one.
template <class Value>
struct PerPoint {
  Value* data;
  std::ptrdiff_t stride;
  Value* operator[](int point) const { return data + point * stride; }
  template <class Same = Value, class = std::enable_if_t<!std::is_const_v<Same>>>
  operator PerPoint<const Same>() const {
    return {data, stride};
  }
};

// A route leaves a point `kHandedOver` where the method of shared/program should be quicker.
enum Outcome : std::int8_t {
  kPending,
  kFinished,
  kEmpty,
  kStalled,
  kExhausted,
  kInvalid,
  kHandedOver
};
enum Counter { kSparsaSteps, kIterations, kUpdates, kFactorizations, kCounters };

// A kernel works on the pending points. It reads their multipliers as a start, and leaves its
// last iterate there; for an empty polyhedron it leaves the ray.
struct Points {
  int count;
  PerPoint<const double> y, row_lower, row_upper, lower, upper;
  const double* size;  // the largest magnitude in the caller's y
  PerPoint<double> x, multipliers;
  Outcome* outcome;
  PerPoint<std::int32_t> counters;
  // Where each point has its own matrix: its values, in the order of the problem's rows.
  PerPoint<const double> entries{nullptr, 0};
  PerPoint<const double> penalty{nullptr, 0};  // where some rows are soft

  double penalty_of(int point, int i) const { return penalty.data ? penalty[point][i] : kInfinity; }

  // The size of y, or of a value that the bounds keep further from zero.
  double extent(int point, int m, int n) const;

  // The size of y, unless that is as good as zero. The interior method takes its widths from it.
  double width(int point, int m, int n) const {
    const double whole = extent(point, m, n);
    return size[point] > 1e-9 * whole ? size[point] : whole;
  }

  bool shares_bounds() const {
    return !(row_lower.stride || row_upper.stride || lower.stride || upper.stride);
  }
};

}  // namespace gpuproj
