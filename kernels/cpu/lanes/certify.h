// The KKT error of finished answers, from nothing but the caller's data, x and the multipliers.
#pragma once

#include "cpu/lanes/tile.h"
#include "shared/kkt_error.h"

namespace gpuproj::GPUPROJ_TARGET {

static Pack tile_error(const Problem& problem, const Tile& tile, const Packs& x,
                       const Packs& multipliers, const double* inverse_weights) {
  // A maximum can lose a NaN, so this sum watches for what is not finite.
  Pack watch(0), drift(0);
  const Pack zero(0), infinity(kInfinity);
  for (int j = 0, n = problem.n(); j < n; ++j) {
    const Product pull = dot_with_terms(problem.columns, j, multipliers.data());
    const Pack weight(inverse_weights ? inverse_weights[j] : 1);
    const Pack lower = tile.lower[j], upper = tile.upper[j];
    const Pack error = column_error(x[j], tile.y[j], weight * pull.sum, weight * pull.terms, lower,
                                    upper, tile.size);
    drift = larger(drift, choose((x[j] >= lower) & (x[j] <= upper), error, infinity));
    watch += zero * (error + pull.terms);
  }
  RowError<Pack> rows = no_row_error(tile.size);
  for (int i = 0, m = problem.m(); i < m; ++i) {
    const Product activity = dot_with_terms(problem.rows, i, x.data());
    add_row(rows, multipliers[i], activity.sum, activity.terms, tile.row_lower[i],
            tile.row_upper[i], Pack(problem.to_given[i]), Pack(problem.to_unit[i]));
    watch += zero * (activity.terms + multipliers[i]);
  }
  return choose(watch == zero, larger(drift, relative_error(rows)), infinity);
}

static void kkt_errors(const Problem& problem, const Points& points, const double* inverse_weights,
                       double* errors) {
  Tile tile(problem, points);
  Packs x(problem.n(), Pack(0)), multipliers(problem.m(), Pack(0));
  for (int first = 0; first < points.count; first += kLanes) {
    const int lanes = std::min(kLanes, points.count - first);
    for (int lane = 0; lane < lanes; ++lane) {
      tile.load(lane, first + lane);
      load_lane(x, lane, points.x[first + lane]);
      load_lane(multipliers, lane, points.multipliers[first + lane]);
    }
    const Pack error = tile_error(problem, tile, x, multipliers, inverse_weights);
    for (int lane = 0; lane < lanes; ++lane) errors[first + lane] = error[lane];
  }
}

}  // namespace gpuproj::GPUPROJ_TARGET
