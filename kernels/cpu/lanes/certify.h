// The KKT error of finished answers, from nothing but the caller's data, x and the multipliers.
#pragma once

#include "cpu/lanes/tile.h"
#include "shared/kkt_error.h"

namespace gpuproj::GPUPROJ_TARGET {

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
    const Pack error = tile.whole_error(problem, x, multipliers, inverse_weights);
    for (int lane = 0; lane < lanes; ++lane) errors[first + lane] = error[lane];
  }
}

}  // namespace gpuproj::GPUPROJ_TARGET
