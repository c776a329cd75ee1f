// The stopping test. It depends on the units of neither the function nor any variable.
//
// The gap is what the function could gain, to first order, if each variable moved by its own size.
// The energy is by how much the gap would change on such a move, as the last steps have shown. So
// their ratio estimates how far x is from a stationary point, as a share of its size.
#pragma once

#include "shared/descent/row.h"

namespace gpuproj {

template <class Algebra, class Point>
struct Residual {
  // For so many steps at most, a doubt may keep a row going that has passed.
  static constexpr double kMostVetoes = 20;
  // A variable counts for less once its bound is this many times nearer than its size.
  static constexpr double kNearBound = 100;

  // A variable's size is its own, or what it would take to matter in its rows.
  GPUPROJ_MEMBER void measure_sizes() const {
    algebra.each_row(row.x, [&](int i, const Product<double>& activity) GPUPROJ_LAMBDA {
      row.by_row[i] = activity.terms > 1e-280 ? 1 / activity.terms : 0;
    });
    algebra.each_column(row.by_row, [&](int j, const Product<double>& inverse) GPUPROJ_LAMBDA {
      const double in_rows = inverse.terms > 0 ? 1 / inverse.terms : 0;
      row.sizes[j] = larger(smaller(in_rows, point.upper[j] - point.lower[j]),
                            1e-3 * magnitude(row.x[j] - point.y[j]));
    });
  }

  GPUPROJ_MEMBER double size(int j) const { return larger(row.sizes[j], magnitude(row.x[j])); }

  // Also sets the row's pull.
  GPUPROJ_MEMBER void measure(DescentState& state, const double* target) const {
    double gap = 0, terms = 0, work = 0, unmoved = 0;
    algebra.each_column(row.multipliers, [&](int j, const Product<double>& pull) GPUPROJ_LAMBDA {
      const double x = row.x[j], gradient = row.gradient[j],
                   rest = gradient - (row.pull[j] = pull.sum);
      const double room = rest > 0 ? x - point.lower[j] : point.upper[j] - x,
                   own = larger(size(j), magnitude(target[j] - x));
      work += magnitude(gradient * x);
      if (!(room > 0)) return;
      const double reach = smaller(own, kNearBound * room);
      gap += magnitude(rest) * reach;
      terms += (magnitude(gradient) + pull.terms) * reach;
      const double share = reach < own ? magnitude(rest) * reach / own : magnitude(rest);
      if (gradient != 0) raise_by_share(unmoved, share, row.steepest[j] + pull.terms);
    });
    if (state.has_inequalities > 0) {
      algebra.each_row(row.x, [&](int i, const Product<double>& activity) GPUPROJ_LAMBDA {
        const double multiplier = row.multipliers[i], lower = point.row_lower[i],
                     upper = point.row_upper[i];
        const double slack =
            magnitude(row_target(multiplier, activity.sum, lower, upper) - activity.sum);
        if (lower < upper && slack > rules.noise * activity.terms)
          gap += magnitude(multiplier) * slack;
      });
    }
    algebra.add_up(gap, terms, work);
    algebra.take_largest(unmoved);
    const double floor = rules.rounding / rules.tol;
    const double scale = larger(1.0, floor) * state.energy + floor * terms;
    // A linear function has no energy, and its gap ends at what the projections leave.
    state.residual = share_of(gap, scale + rules.noise / rules.tol * state.forces);
    state.is_stationary = state.residual <= rules.tol;
    // Where a variable has no size yet, no gap can show that it should move.
    double doubt = larger(unmoved * unmoved, share_of(gap, scale));
    if (gap > rules.rounding * terms) {
      // Stiff variables swell the energy. Beside a pole they do so while the value still falls.
      const double whole = larger(1.0, floor) * (magnitude(state.first_value - state.value) + work);
      state.residual = larger(state.residual, share_of(state.bend, whole));
      doubt = larger(doubt, share_of(0.01 * gap, whole));
    }
    state.vetoes = state.residual <= rules.tol ? state.vetoes + 1 : 0;
    if (state.vetoes <= kMostVetoes) state.residual = larger(state.residual, doubt);
  }

  const Algebra& algebra;
  const Point& point;
  const DescentRow& row;
  const DescentRules& rules;
};

}  // namespace gpuproj
