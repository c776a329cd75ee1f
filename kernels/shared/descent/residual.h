// The cheap test that every step takes. It only decides when the check of check.h is worth its
// evaluations, so it may rest on what the last moves have shown.
//
// The gap is what the function could gain, to first order, if each variable moved by its own size.
// The energy is by how much the gap would change on such a move. Their ratio is free of units.
#pragma once

#include "shared/descent/row.h"

namespace gpuproj {

// Where the least value is near zero, a gap need only be this share of tol times the energy.
constexpr double kLeastValueShare = 1e-4;

template <class Algebra, class Point>
struct Residual {
  // A variable counts for less once its bound is this many times nearer than its size.
  static constexpr double kNearBound = 100;

  // A variable's size is its own, or what it would take to matter in its rows.
  GPUPROJ_MEMBER void measure_sizes() const {
    algebra.each_row(row.x, [&](int i, const Product<double>& activity) GPUPROJ_LAMBDA {
      row.by_row[i] = activity.terms > 1e-280 ? 1 / activity.terms : 0;
    });
    algebra.each_column(row.by_row, [&](int j, const Product<double>& inverse) GPUPROJ_LAMBDA {
      const double in_rows = inverse.terms > 0 ? 1 / inverse.terms : 0;
      row.sizes[j] = smaller(in_rows, point.upper[j] - point.lower[j]);
    });
  }

  GPUPROJ_MEMBER double size(int j) const { return larger(row.sizes[j], magnitude(row.x[j])); }

  // How far variable j can go against that slope.
  GPUPROJ_MEMBER double room(int j, double slope) const {
    return slope > 0 ? row.x[j] - point.lower[j] : point.upper[j] - row.x[j];
  }

  // How far row i is from the bound that its multiplier presses on.
  GPUPROJ_MEMBER double slack(int i, const Product<double>& activity) const {
    const double lower = point.row_lower[i], upper = point.row_upper[i];
    const double distance =
        magnitude(row_target(row.multipliers[i], activity.sum, lower, upper) - activity.sum);
    return lower < upper && distance > rules.noise * activity.terms ? distance : 0;
  }

  // Also sets the row's pull.
  GPUPROJ_MEMBER void measure(DescentState& state, const double* target) const {
    double gap = 0, terms = 0;
    algebra.each_column(row.multipliers, [&](int j, const Product<double>& pull) GPUPROJ_LAMBDA {
      const double gradient = row.gradient[j], reduced = gradient - (row.pull[j] = pull.sum);
      const double own = larger(size(j), magnitude(target[j] - row.x[j]));
      const double reach = smaller(own, kNearBound * larger(room(j, reduced), 0.0));
      gap += magnitude(reduced) * reach;
      terms += (magnitude(gradient) + pull.terms) * reach;
    });
    if (state.has_inequalities > 0) {
      algebra.each_row(row.x, [&](int i, const Product<double>& activity) GPUPROJ_LAMBDA {
        gap += magnitude(row.multipliers[i]) * slack(i, activity);
      });
    }
    algebra.add_up(gap, terms);
    const double energy = state.energy, value = magnitude(state.value);
    const double scale = energy > 0 ? clip(value, kLeastValueShare * energy, energy) : value;
    // A linear function has no energy, and its gap ends at what the projections leave.
    const double noise = 20 * rules.rounding * (energy + terms) + rules.noise * state.forces;
    state.gap = gap;
    state.residual = share_of(gap, scale + noise / rules.tol);
  }

  const Algebra& algebra;
  const Point& point;
  const DescentRow& row;
  const DescentRules& rules;
};

}  // namespace gpuproj
