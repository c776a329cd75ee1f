// The passes of shared/one_row.h, over a row of the caller's own arrays.
#pragma once

#include "cuda/given.cuh"
#include "shared/one_row.h"

namespace gpuproj {

template <class Real>
struct Variable {
  int j;
  Real a, along, y, lower, upper;
};

GPUPROJ_INLINE double x_at(const Variable<double>& v, double multiplier) {
  return row_x(v.y, multiplier, v.along, v.lower, v.upper);
}

GPUPROJ_INLINE float x_at(const Variable<float>& v, float multiplier) {
  return clip(v.y + multiplier * v.along, v.lower, v.upper);
}

// `Self` has `each`, which visits this thread's variables.
template <class Self, class Team, class Real>
struct Passes {
  __device__ SumsOf<Real> sums_at(Real multiplier) const {
    Tally<Real, 3, 3> sums{};
    static_cast<const Self*>(this)->each([&](const Variable<Real>& v) {
      const Real x = x_at(v, multiplier);
      sums.merge(0, v.a * x);
      sums.merge(1, magnitude(v.a * x));
      sums.merge(2, v.lower < x && x < v.upper ? v.a * v.along : 0);
    });
    Team::share(sums);
    return {sums.values[0], sums.values[1], sums.values[2]};
  }

  __device__ KinkOf<Real> next_kink(Real multiplier, Real side) const {
    KinkOf<Real> kink{static_cast<Real>(infinity()), 0};
    static_cast<const Self*>(this)->each([&](const Variable<Real>& v) {
      add_kink(kink, v.a, v.along, v.y, v.lower, v.upper, multiplier, side);
    });
    Tally<Real, 1, 0> nearest{{-kink.distance}};
    Team::share(nearest);
    Tally<Real, 1, 0> slope{{kink.distance == -nearest.values[0] ? kink.slope : 0}};
    Team::share(slope);
    return {-nearest.values[0], slope.values[0]};
  }
};

template <class Team>
struct Row : Passes<Row<Team>, Team, double> {
  __device__ Row(const GivenPoint& point, int row, double* workspace)
      : given(point),
        first(point.model.pattern.row_starts[row]),
        end(point.model.pattern.row_starts[row + 1]),
        moved_y(workspace) {}

  __device__ Variable<double> at(int p) const {
    const int j = given.model.pattern.entry_columns[p];
    const double a = given.entries[p], y = has_moved ? moved_y[j] : given.y[j];
    return {j, a, a * given.inverse_weight(j), y, given.lower[j], given.upper[j]};
  }

  template <class Visit>
  __device__ void each(Visit visit) const {
#pragma unroll 1
    for (int p = first + Team::first(); p < end; p += Team::stride()) visit(at(p));
  }

  __device__ void move_origin(double multiplier) {
    each([&](const Variable<double>& v) { moved_y[v.j] = fused(multiplier, v.along, v.y); });
    has_moved = true;
  }

  const GivenPoint& given;
  const int first, end;
  double* const moved_y;
  bool has_moved = false;
};

}  // namespace gpuproj
